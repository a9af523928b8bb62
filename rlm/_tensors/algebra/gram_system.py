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

LARGEST_DIRECT = 1000  # unknowns; beyond, CG is quicker
_LARGEST_WOODBURY = 500  # the same for a bounded step, which takes several solves


class GramSystem:
    def __init__(self, terms: Terms, largest_direct: int = LARGEST_DIRECT) -> None:
        self._terms, self._factors = terms, terms.factors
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
        """J*J is the rows' blocks D, plus Z K Zᵀ, where Zᵀ takes each mode's change V to Aᵀ V. That
        has rank d r², so Woodbury's formula serves (Phan, Tichavský and Cichocki, SIMAX 2013)."""
        shape, rank, order = self._terms.shape, self._rank, len(self._factors)
        inverses = row_inverses(self, shape, damping, held)
        divided, size = by_rows(inverses), order * rank**2
        if size > _LARGEST_WOODBURY:
            return divided, False
        couplings = self._couplings.copy()
        couplings[np.arange(1, order), np.arange(1, order)] = np.eye(rank)
        parts = zip(self._row_squares, segre.split(inverses, shape), strict=True)
        inner = np.array([x @ y.reshape(len(y), -1) for x, y in parts])
        inner = inner.reshape(order, *[rank] * 4).transpose(0, 1, 3, 2, 4)
        matrix = np.einsum("klij,lijpq->kjilpq", couplings, inner).reshape(size, size)
        matrix.flat[:: size + 1] += 1
        packed, pivots, failure = dgetrf(matrix)
        if failure:
            raise np.linalg.LinAlgError

        def solve(rhs: Floats) -> Floats:
            changes = segre.split(divided(rhs), shape)
            crossed = np.array([a.T @ v for a, v in zip(self._factors, changes, strict=True)])
            mixed = dgetrs(packed, pivots, np.einsum("klij,lij->kji", couplings, crossed).ravel())[
                0
            ]
            pulls = map(np.matmul, self._factors, mixed.reshape(order, rank, rank))
            return divided(rhs - np.concatenate(list(pulls)))

        return solve, True

    @cached_property
    def _row_squares(self) -> list[Floats]:
        """Each row's outer product with itself, in a column."""
        return [(a[:, :, None] * a[:, None]).reshape(len(a), -1).T for a in self._factors]

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        lower = self._lower(0, damping)
        return None if lower is None else _divided(rhs, lower)

    def factorize(self, damping: Damping) -> Factorization | None:
        if (lower := self._lower(0, damping.first)) is None:
            return None
        bases, coordinates, sides = self._spans
        outside = [
            None if x is None else self._lower(k, damping.rest) for k, x in enumerate(bases, 1)
        ]
        if any(x is not None and y is None for x, y in zip(bases, outside, strict=True)):
            return None
        matrix = schur_complement(
            coordinates, segre.edges(sides), self._grams, self._products, lower
        )
        factor = DampedCholesky(matrix, np.repeat(damping.rest, len(coordinates)), overwrite=True)
        if not factor.positive:
            return None

        def solve(rhs: Floats) -> Floats:
            first, *rest = segre.split(rhs, self._terms.shape)
            parts = self._less_first(rest, _divided(first, lower))
            inside = [x if q is None else q.T @ x for q, x in zip(bases, parts, strict=True)]
            solved = factor.solve(np.concatenate(inside).T).T
            for k, within in enumerate(segre.split(solved, sides)):
                if (q := bases[k]) is not None:
                    within = q @ within + _divided(parts[k] - q @ inside[k], outside[k])
                parts[k] = within
            return np.concatenate([_divided(self._less_rest(first, parts), lower), *parts])

        return Factorization(solve, (lower, matrix))

    def preconditioner(self, damping: Damping) -> Operator | None:
        """The blocks on the diagonal, which are what alternating least squares solves with."""
        shifts = [damping.first] + [damping.rest] * (len(self._factors) - 1)
        lowers = [self._lower(k, shift + 1e-12) for k, shift in enumerate(shifts)]
        if any(lower is None for lower in lowers):
            return None
        inverses = [_divided(np.eye(self._rank), lower) for lower in lowers]

        def precondition(residual: Floats) -> Floats:
            parts = map(np.matmul, segre.split(residual, self._terms.shape), inverses)
            return segre.project(self._terms, np.concatenate(list(parts)))

        return precondition

    @cached_property
    def _couplings(self) -> Floats:
        return np.asarray(self._products * (1 - np.eye(len(self._factors)))[:, :, None, None])

    @cached_property
    def _spans(self) -> tuple[list[Floats | None], Floats, segre.Shape]:
        """For the modes from 1 on: bases where they save anything, the factors in them, sizes."""
        pairs = [np.linalg.qr(a) if len(a) > self._rank else (None, a) for a in self._factors[1:]]
        coordinates = [x for _, x in pairs]
        return [q for q, _ in pairs], np.concatenate(coordinates), tuple(map(len, coordinates))

    def _lower(self, mode: int, damping: Floats | float) -> Floats | None:
        block = self._products[mode, mode].copy()
        block.flat[:: self._rank + 1] += damping
        upper, failure = dpotrf(block.T, overwrite_a=True)
        return None if failure else np.asarray(upper.T)

    def _less_first(self, rest: list[Floats], first: Floats) -> list[Floats]:
        """The other modes' right-hand sides, less what a step in mode 0 does to them."""
        mixed = self._products[0, 1:] * (first.T @ self._factors[0])
        along = (self._grams[1:] * mixed).sum(axis=1)
        mixed.reshape(len(rest), -1)[:, :: self._rank + 1] -= along
        return [x - a @ m for x, a, m in zip(rest, self._factors[1:], mixed, strict=True)]

    def _less_rest(self, first: Floats, rest: list[Floats]) -> Floats:
        crossed = np.array([v.T @ a for a, v in zip(self._factors[1:], rest, strict=True)])
        return np.asarray(first - self._factors[0] @ (self._products[0, 1:] * crossed).sum(axis=0))


def _divided(rows: Floats, lower: Floats | None) -> Floats:
    """rows (L Lᵀ)⁻¹."""
    assert lower is not None
    return np.asarray(dpotrs(lower.T, rows.T)[0].T)
