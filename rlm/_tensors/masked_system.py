"""J*J on the observed cells alone. Its blocks are sums over the mask, taken by matrix products."""

import itertools
from functools import cached_property

import numpy as np

from rlm._core.cholesky import DampedCholesky
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._solvers.cg import Operator
from rlm._tensors.gram_system import GramSystem
from rlm._tensors.system import Damping, Factorization
from rlm._tensors.target import Target
from rlm._typing import Floats, Integers

_LARGEST_DIRECT = 400  # unknowns outside mode 0
_MOST_COUPLINGS = 1 << 21
_COLUMNS = 32  # of one pass over the mask, which bounds its memory
_WELL_SEEN = 0.5


class MaskedSystem:
    def __init__(self, target: Target, terms: Terms) -> None:
        self._target, self._terms, self._factors = target, terms, terms.factors
        self._rank = rank = len(terms.weights)
        self._first = first = terms.shape[0]
        self._size = size = rank * sum(terms.shape[1:])
        self.direct = size <= _LARGEST_DIRECT and size * first * rank <= _MOST_COUPLINGS

    def product(self, tangent: Floats) -> Floats:
        return segre.project(self._terms, self._target.normal_product(self._terms, tangent))

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        blocks = self._line_grams[: self._first] + damping * np.eye(self._rank)
        try:
            return np.asarray(np.linalg.solve(blocks, rhs[:, :, None])[:, :, 0])
        except np.linalg.LinAlgError:
            return None

    def factorize(self, damping: Damping) -> Factorization | None:
        first, rank = self._first, self._rank
        try:
            lower = np.linalg.cholesky(self._line_grams[:first] + damping.first * np.eye(rank))
        except np.linalg.LinAlgError:
            return None
        inverse, (coupling, rest) = np.linalg.inv(lower), self._blocks
        scaled = (inverse @ coupling).reshape(first * rank, -1)
        matrix = rest - scaled.T @ scaled
        factor = DampedCholesky(matrix, np.tile(damping.rest, self._size // rank), overwrite=True)
        if not factor.positive:
            return None

        def solve(rhs: Floats) -> Floats:
            half = (inverse @ rhs[:first, :, None]).ravel()
            others = factor.solve(rhs[first:].ravel() - half @ scaled)
            own = (half - scaled @ others).reshape(first, 1, rank) @ inverse
            return np.concatenate([own[:, 0], others.reshape(-1, rank)])

        return Factorization(solve, (np.asarray(lower, np.float64), matrix))

    def preconditioner(self, damping: Damping) -> Operator | None:
        """The full tensor's J*J, which knows how alike the terms are; or else each row's block."""
        density, full = self._target.density, GramSystem(self._terms)
        if full.direct and self._evenly_seen:
            shifts = Damping(damping.first / density + 1e-12, damping.rest / density + 1e-12)
            factorization = full.factorize(shifts)
            return None if factorization is None else factorization.solve
        blocks, diagonal = self._line_grams.copy(), np.arange(self._rank)
        blocks[: self._first, diagonal, diagonal] += damping.first + 1e-12 * density
        blocks[self._first :, diagonal, diagonal] += damping.rest + 1e-12 * density
        inverses = np.linalg.inv(blocks)
        return lambda x: segre.project(self._terms, (inverses @ x[:, :, None])[:, :, 0])

    @property
    def _evenly_seen(self) -> bool:
        traces = np.einsum("pii->p", self._line_grams)
        return bool(np.quantile(traces, 0.1) > _WELL_SEEN * self._rank * self._target.density)

    @cached_property
    def _pairs(self) -> tuple[list[Floats], Integers]:
        """Each factor's products of two columns, and where the pair (i, j) is among them."""
        i, j = np.triu_indices(self._rank)
        place = np.empty((self._rank, self._rank), np.intp)
        place[i, j] = place[j, i] = np.arange(len(i))
        return [np.ascontiguousarray(a[:, i] * a[:, j]) for a in self._factors], place

    @cached_property
    def _line_grams(self) -> Floats:
        """The r × r block of every row of every factor."""
        pairs, place = self._pairs
        sums = [
            self._target.mask_products(
                [np.ascontiguousarray(x[:, c : c + _COLUMNS]) for x in pairs]
            )
            for c in range(0, pairs[0].shape[1], _COLUMNS)
        ]
        return np.hstack(sums)[:, place]

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        """Mode 0 against the others, and the others among themselves, on the tangent space."""
        first, rank, edges = self._first, self._rank, segre.edges(self._terms.shape)
        others = self._size // rank
        matrix = np.zeros((first + others, rank, others, rank))
        lines = np.arange(others)
        matrix[first + lines, :, lines, :] = self._line_grams[first:]
        for k, m in itertools.combinations(range(len(self._factors)), 2):
            block = self._cross_block(k, m)
            matrix[edges[k] : edges[k + 1], :, edges[m] - first : edges[m + 1] - first] = block
            if k:
                mirror = block.transpose(2, 3, 0, 1)
                matrix[edges[m] : edges[m + 1], :, edges[k] - first : edges[k + 1] - first] = mirror
        # Orthonormal columns: each term's own vector in each mode, along which it cannot move.
        modes = np.repeat(np.eye(len(edges) - 2), self._terms.shape[1:], axis=0)
        fixed = np.einsum("pi,pk,ij->pikj", self._terms.vectors[first:], modes, np.eye(rank))
        fixed, flat = fixed.reshape(self._size, -1), matrix.reshape(-1, self._size)
        flat -= (flat @ fixed) @ fixed.T
        rest = flat[first * rank :]
        rest -= fixed @ (fixed.T @ rest - fixed.T)
        return flat[: first * rank].reshape(first, rank, -1), rest

    def _cross_block(self, k: int, m: int) -> Floats:
        """[p, i, q, j] couples row p of term i in mode k with row q of term j in mode m."""
        assert self._target.mask is not None
        (pairs, place), shape = self._pairs, self._terms.shape
        seen = np.moveaxis(self._target.mask, (k, m), (0, 1)).reshape(shape[k] * shape[m], -1)
        sums = seen @ segre.khatri_rao([x for n, x in enumerate(pairs) if n not in (k, m)])
        block = sums.reshape(shape[k], shape[m], -1)[:, :, place]
        block *= self._factors[m][None, :, :, None] * self._factors[k][:, None, None, :]
        return np.asarray(block.transpose(0, 2, 1, 3))
