"""J*J on listed cells, plus the ridge's curvature. It is only ever applied, never formed."""

from functools import cached_property

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.subproblems.cg import Operator
from rlm._tensors.algebra.gram_system import GramSystem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.ridge import Ridge
from rlm._tensors.algebra.system import Damping, Factorization, by_rows, row_inverses
from rlm._typing import Flags, Floats


class ListedSystem:
    direct = False

    def __init__(self, target: ListedTarget, terms: Terms, ridge: Ridge | None = None) -> None:
        self._target = target
        self._terms = terms
        self._ridge = ridge
        self._rank = len(terms.weights)
        self._stack = padded(terms.vectors)
        self._curvatures = np.zeros((len(terms.shape), self._rank))
        if ridge is not None:
            self._curvatures = ridge.curvatures(terms)

    def product(self, tangent: Floats) -> Floats:
        return segre.project(self._terms, self.factor_product(tangent))

    def factor_product(self, change: Floats) -> Floats:
        image = self._target.normal_product(self._stack, change)
        if self._ridge is not None:
            image += self._ridge.product(self._curvatures, self._terms._replace(vectors=change))
        return image

    def row_blocks(self, mode: int) -> Floats:
        return np.asarray(self._row_grams[mode] + np.diag(self._curvatures[mode]))

    def held_solver(self, damping: Damping, held: Flags) -> tuple[Operator, bool]:
        return by_rows(row_inverses(self, self._terms.shape, damping, held)), False

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats:
        return self._solve_lines(self._factorise(0, damping), rhs)

    def factorize(self, damping: Damping) -> Factorization | None:
        return None

    def preconditioner(self, damping: Damping) -> Operator:
        """Solves with each row's own block, as ALS does, and adds a coarse correction."""
        shape = self._terms.shape
        shifts = [damping.first] + [damping.rest] * (len(shape) - 1)
        blocks = [self._factorise(mode, shift) for mode, shift in enumerate(shifts)]
        correct = self._coarse_correction(damping)

        def precondition(residual: Floats) -> Floats:
            parts = map(self._solve_lines, blocks, segre.split(residual, shape))
            solution = np.concatenate(list(parts))
            if correct is not None:
                solution += correct(residual)
            return segre.project(self._terms, solution)

        return precondition

    def _coarse_correction(self, damping: Damping) -> Operator | None:
        """Solves within the factors' spans, with the full tensor's J*J. None if that is too large.

        The rows' blocks do not see that terms which are alike can mix at almost no cost. On real
        tensors, this takes three quarters or more off CG's iterations.
        """
        terms = self._terms
        full = GramSystem(terms)
        if not full.direct:
            return None
        density = self._target.density
        first = (damping.first + self._curvatures[0]) / density + 1e-12
        rest = (damping.rest + self._curvatures[1:].mean(axis=0)) / density + 1e-12
        factorization = full.factorize(Damping(first, rest))
        if factorization is None:
            return None
        bases = [np.linalg.qr(a)[0] for a in terms.factors]

        def correct(residual: Floats) -> Floats:
            parts = zip(bases, segre.split(residual, terms.shape), strict=True)
            inside = np.concatenate([basis @ (basis.T @ part) for basis, part in parts])
            return factorization.solve(inside) / density

        return correct

    def _factorise(self, mode: int, damping: Floats | float) -> Blocks:
        shift = self._curvatures[mode] + damping
        return self._target.factorised_blocks(mode, self._stack, shift)

    def _solve_lines(self, blocks: Blocks, rhs: Floats) -> Floats:
        return blocks.solve(padded(rhs))[0][:, : self._rank]

    @cached_property
    def _row_grams(self) -> list[Floats]:
        modes = range(len(self._terms.shape))
        return [self._target.line_sums(k, self._stack, self._rank)[0] for k in modes]
