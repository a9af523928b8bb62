"""J*J for a tensor with no cell missing. It depends on the factors' Gram matrices alone.

Mode 0 couples its rows through one r × r matrix, so it is eliminated exactly. In the other modes,
whatever lies outside the span of the factor decouples too. So the dense system has at most
(d − 1) r² unknowns, whatever the tensor's size.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from rlm._core.cholesky import DampedCholesky
from rlm._core.segre import gram_products, schur_complement
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.subproblems.cg import Operator
from rlm._tensors.algebra.system import Damping, Factorization, by_rows, row_inverses
from rlm._typing import Flags, Floats

LARGEST_DIRECT = 1000  # with more unknowns than this, CG is quicker than Cholesky
_LARGEST_WOODBURY = 500  # the same limit for a bounded step, which takes several solves


class GramSystem:
    def __init__(self, terms: Terms, largest_direct: int = LARGEST_DIRECT) -> None:
        self._terms = terms
        self._factors = terms.factors
        self._rank = rank = len(terms.weights)
        self._grams = np.array([factor.T @ factor for factor in self._factors])
        self._products = gram_products(self._grams)
        self.direct = rank * sum(min(side, rank) for side in terms.shape[1:]) <= largest_direct

    def product(self, tangent: Floats) -> Floats:
        return segre.project(self._terms, self.factor_product(tangent))

    def factor_product(self, change: Floats) -> Floats:
        changes = segre.split(change, self._terms.shape)
        crossed = np.array([a.T @ v for a, v in zip(self._factors, changes, strict=True)])
        mixed = np.einsum("klij,lij->kji", self._couplings, crossed)
        parts = [
            v @ self._products[k, k] + a @ mixed[k]
            for k, (a, v) in enumerate(zip(self._factors, changes, strict=True))
        ]
        return np.concatenate(parts)

    def row_blocks(self, mode: int) -> Floats:
        return np.asarray(self._products[mode, mode][None])

    def held_solver(self, damping: Damping, held: Flags) -> tuple[Operator, bool]:
        """Solves by Woodbury's formula (Phan, Tichavský and Cichocki, SIMAX 2013).

        J*J is the rows' blocks D, plus Z K Zᵀ, where Zᵀ takes each mode's change V to Aᵀ V. The
        second part has a rank of only d r².
        """
        shape = self._terms.shape
        rank = self._rank
        order = len(self._factors)
        inverses = row_inverses(self, shape, damping, held)
        solve_blocks = by_rows(inverses)
        size = order * rank**2
        if size > _LARGEST_WOODBURY:
            return solve_blocks, False
        couplings = self._couplings.copy()
        couplings[np.arange(1, order), np.arange(1, order)] = np.eye(rank)
        parts = zip(self._row_squares, segre.split(inverses, shape), strict=True)
        inner = np.array([x @ y.reshape(len(y), -1) for x, y in parts])
        inner = inner.reshape(order, rank, rank, rank, rank).transpose(0, 1, 3, 2, 4)
        matrix = np.einsum("klij,lijpq->kjilpq", couplings, inner).reshape(size, size)
        matrix.flat[:: size + 1] += 1
        packed, pivots, failure = dgetrf(matrix)
        if failure:
            raise np.linalg.LinAlgError

        def solve(rhs: Floats) -> Floats:
            changes = segre.split(solve_blocks(rhs), shape)
            crossed = np.array([a.T @ v for a, v in zip(self._factors, changes, strict=True)])
            coupled = np.einsum("klij,lij->kji", couplings, crossed)
            mixed, _ = dgetrs(packed, pivots, coupled.ravel())
            pulls = map(np.matmul, self._factors, mixed.reshape(order, rank, rank))
            return solve_blocks(rhs - np.concatenate(list(pulls)))

        return solve, True

    @cached_property
    def _row_squares(self) -> list[Floats]:
        """Each row's outer product with itself, in a column."""
        return [(a[:, :, None] * a[:, None]).reshape(len(a), -1).T for a in self._factors]

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        lower = self._block_cholesky(0, damping)
        return None if lower is None else _cholesky_solve(rhs, lower)

    def factorize(self, damping: Damping) -> Factorization | None:
        if (lower := self._block_cholesky(0, damping.first)) is None:
            return None
        bases, coordinates, sides = self._spans
        # The part of a step outside a factor's span needs only that mode's diagonal block.
        outside: list[Floats | None] = []
        for mode, basis in enumerate(bases, 1):
            block = None
            if basis is not None:
                block = self._block_cholesky(mode, damping.rest)
                if block is None:
                    return None
            outside.append(block)
        matrix = schur_complement(
            coordinates, segre.edges(sides), self._grams, self._products, lower
        )
        factor = DampedCholesky(matrix, np.repeat(damping.rest, len(coordinates)), overwrite=True)
        if not factor.positive:
            return None

        def solve(rhs: Floats) -> Floats:
            first, *rest = segre.split(rhs, self._terms.shape)
            parts = self._subtract_first(rest, _cholesky_solve(first, lower))
            inside = [x if q is None else q.T @ x for q, x in zip(bases, parts, strict=True)]
            solved = factor.solve(np.concatenate(inside).T).T
            for k, within in enumerate(segre.split(solved, sides)):
                if (q := bases[k]) is not None:
                    within = q @ within + _cholesky_solve(parts[k] - q @ inside[k], outside[k])
                parts[k] = within
            return np.concatenate(
                [_cholesky_solve(self._subtract_rest(first, parts), lower), *parts]
            )

        return Factorization(solve, (lower, matrix))

    def preconditioner(self, damping: Damping) -> Operator | None:
        """The blocks on the diagonal, which are what alternating least squares solves with."""
        shifts = [damping.first] + [damping.rest] * (len(self._factors) - 1)
        lowers = [self._block_cholesky(k, shift + 1e-12) for k, shift in enumerate(shifts)]
        if any(lower is None for lower in lowers):
            return None
        inverses = [_cholesky_solve(np.eye(self._rank), lower) for lower in lowers]

        def precondition(residual: Floats) -> Floats:
            parts = map(np.matmul, segre.split(residual, self._terms.shape), inverses)
            return segre.project(self._terms, np.concatenate(list(parts)))

        return precondition

    @cached_property
    def _couplings(self) -> Floats:
        return np.asarray(self._products * (1 - np.eye(len(self._factors)))[:, :, None, None])

    @cached_property
    def _spans(self) -> tuple[list[Floats | None], Floats, segre.Shape]:
        """The bases, coordinates and numbers of coordinates of the factors from mode 1 on.

        A factor with more rows than columns gets an orthonormal basis of its span. Any other has
        None for a basis, and is its own coordinates.
        """
        pairs = [np.linalg.qr(a) if len(a) > self._rank else (None, a) for a in self._factors[1:]]
        coordinates = [x for _, x in pairs]
        return [q for q, _ in pairs], np.concatenate(coordinates), tuple(map(len, coordinates))

    def _block_cholesky(self, mode: int, damping: Floats | float) -> Floats | None:
        """The lower Cholesky factor of a mode's damped diagonal block, or None if it has none."""
        block = self._products[mode, mode].copy()
        block.flat[:: self._rank + 1] += damping
        upper, failure = dpotrf(block.T, overwrite_a=True)
        return None if failure else np.asarray(upper.T)

    def _subtract_first(self, rest: list[Floats], first: Floats) -> list[Floats]:
        """The other modes' right-hand sides, less what a step in mode 0 does to them."""
        mixed = self._products[0, 1:] * (first.T @ self._factors[0])
        along = (self._grams[1:] * mixed).sum(axis=1)
        mixed.reshape(len(rest), -1)[:, :: self._rank + 1] -= along
        return [x - a @ m for x, a, m in zip(rest, self._factors[1:], mixed, strict=True)]

    def _subtract_rest(self, first: Floats, rest: list[Floats]) -> Floats:
        """Mode 0's right-hand side, less what a step in the other modes does to it."""
        crossed = np.array([v.T @ a for a, v in zip(self._factors[1:], rest, strict=True)])
        return np.asarray(first - self._factors[0] @ (self._products[0, 1:] * crossed).sum(axis=0))


def _cholesky_solve(rows: Floats, lower: Floats | None) -> Floats:
    """Computes rows (L Lᵀ)⁻¹, where L is `lower`."""
    assert lower is not None
    return np.asarray(dpotrs(lower.T, rows.T)[0].T)
