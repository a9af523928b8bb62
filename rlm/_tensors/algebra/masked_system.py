"""J*J on the observed cells alone. Its blocks are sums over the mask, taken by matrix products."""

import itertools
from functools import cached_property

import numpy as np

from rlm._core.cholesky import DampedCholesky
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.subproblems.cg import Operator
from rlm._tensors.algebra.gram_system import GramSystem
from rlm._tensors.algebra.system import Damping, Factorization, by_rows, held_blocks, row_inverses
from rlm._tensors.algebra.target import Target
from rlm._typing import Flags, Floats, Integers

# Cholesky is used up to this many unknowns outside mode 0, and entries that couple them to it.
_LARGEST_DIRECT = 400
_MOST_COUPLINGS = 1 << 21
_COLUMNS_PER_PASS = 32  # this bounds the memory of one pass over the mask
_WELL_SEEN = 0.5  # a slice is well observed if it has about this share of the average coverage


class MaskedSystem:
    def __init__(self, target: Target, terms: Terms, largest_direct: int = _LARGEST_DIRECT) -> None:
        self._target = target
        self._terms = terms
        self._factors = terms.factors
        self._rank = rank = len(terms.weights)
        self._first = first = terms.shape[0]
        self._size = size = rank * sum(terms.shape[1:])
        self.direct = size <= largest_direct and size * first * rank <= _MOST_COUPLINGS

    def product(self, tangent: Floats) -> Floats:
        return segre.project(self._terms, self.factor_product(tangent))

    def factor_product(self, change: Floats) -> Floats:
        return self._target.normal_product(self._terms, change)

    def row_blocks(self, mode: int) -> Floats:
        return segre.split(self._row_grams, self._terms.shape)[mode]

    def held_solver(self, damping: Damping, held: Flags) -> tuple[Operator, bool]:
        first = self._first
        density = self._target.density
        if not self.direct:
            if self._evenly_seen:
                shifts = Damping(damping.first / density + 1e-12, damping.rest / density + 1e-12)
                return self._full.held_solver(shifts, held)[0], False
            return by_rows(row_inverses(self, self._terms.shape, damping, held)), False
        coupling, rest = self._factor_blocks
        free = ~held[first:].ravel()
        coupling = coupling * ~held[:first, :, None] * free
        rest = (rest + self._own_vectors @ self._own_vectors.T) * free * free[:, None]
        rest.flat[:: self._size + 1] += ~free
        blocks = held_blocks(self._row_grams[:first], held[:first])
        if (factorization := self._factorize_by_schur(blocks, coupling, rest, damping)) is None:
            raise np.linalg.LinAlgError
        return factorization.solve, True

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        blocks = self._row_grams[: self._first] + damping * np.eye(self._rank)
        try:
            return np.asarray(np.linalg.solve(blocks, rhs[:, :, None])[:, :, 0])
        except np.linalg.LinAlgError:
            return None

    def factorize(self, damping: Damping) -> Factorization | None:
        blocks = self._row_grams[: self._first]
        coupling, rest = self._tangent_blocks
        return self._factorize_by_schur(blocks, coupling, rest, damping)

    def _factorize_by_schur(
        self, blocks: Floats, coupling: Floats, rest: Floats, damping: Damping
    ) -> Factorization | None:
        """Eliminates mode 0, whose diagonal `blocks` are r × r, and factorises what remains."""
        first = self._first
        rank = self._rank
        try:
            lower = np.linalg.cholesky(blocks + damping.first * np.eye(rank))
        except np.linalg.LinAlgError:
            return None
        inverse = np.linalg.inv(lower)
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
        """Solves with the full tensor's J*J if that is small and the cells are evenly spread.

        That matrix accounts for collinear terms. Otherwise, it solves with each row's own block.
        """
        density = self._target.density
        full = self._full
        if full.direct and self._evenly_seen:
            shifts = Damping(damping.first / density + 1e-12, damping.rest / density + 1e-12)
            factorization = full.factorize(shifts)
            return None if factorization is None else factorization.solve
        blocks = self._row_grams.copy()
        diagonal = np.arange(self._rank)
        blocks[: self._first, diagonal, diagonal] += damping.first + 1e-12 * density
        blocks[self._first :, diagonal, diagonal] += damping.rest + 1e-12 * density
        inverses = np.linalg.inv(blocks)
        return lambda x: segre.project(self._terms, (inverses @ x[:, :, None])[:, :, 0])

    @cached_property
    def _full(self) -> GramSystem:
        return GramSystem(self._terms)

    @cached_property
    def _evenly_seen(self) -> bool:
        """Whether nine slices in ten are well observed."""
        traces = np.einsum("pii->p", self._row_grams)
        return bool(np.quantile(traces, 0.1) > _WELL_SEEN * self._rank * self._target.density)

    @cached_property
    def _pairs(self) -> tuple[list[Floats], Integers]:
        """Each factor's products of two columns, and where the pair (i, j) is among them."""
        i, j = np.triu_indices(self._rank)
        place = np.empty((self._rank, self._rank), np.intp)
        place[i, j] = place[j, i] = np.arange(len(i))
        return [np.ascontiguousarray(a[:, i] * a[:, j]) for a in self._factors], place

    @cached_property
    def _row_grams(self) -> Floats:
        """The r × r block of every row of every factor."""
        pairs, place = self._pairs
        sums = [
            self._target.mask_products(
                [np.ascontiguousarray(x[:, c : c + _COLUMNS_PER_PASS]) for x in pairs]
            )
            for c in range(0, pairs[0].shape[1], _COLUMNS_PER_PASS)
        ]
        return np.hstack(sums)[:, place]

    @cached_property
    def _tangent_blocks(self) -> tuple[Floats, Floats]:
        """`_factor_blocks` projected on the tangent space, with the identity off that space."""
        fixed = self._own_vectors
        coupling, rest = self._factor_blocks
        coupling, rest = (
            x - (x @ fixed) @ fixed.T for x in (coupling.reshape(-1, self._size), rest)
        )
        rest -= fixed @ (fixed.T @ rest - fixed.T)
        return coupling.reshape(self._first, self._rank, -1), rest

    @cached_property
    def _own_vectors(self) -> Floats:
        """Orthonormal columns: each term's vector in each mode but the first."""
        modes = np.repeat(np.eye(len(self._factors) - 1), self._terms.shape[1:], axis=0)
        vectors = self._terms.vectors[self._first :]
        return np.asarray(
            np.einsum("pi,pk,ij->pikj", vectors, modes, np.eye(self._rank)).reshape(self._size, -1)
        )

    @cached_property
    def _factor_blocks(self) -> tuple[Floats, Floats]:
        """The blocks of J*J that couple mode 0 to the others, and the others among themselves."""
        first = self._first
        rank = self._rank
        edges = segre.edges(self._terms.shape)
        others = self._size // rank
        matrix = np.zeros((first + others, rank, others, rank))
        lines = np.arange(others)
        matrix[first + lines, :, lines, :] = self._row_grams[first:]
        for k, m in itertools.combinations(range(len(self._factors)), 2):
            block = self._cross_block(k, m)
            matrix[edges[k] : edges[k + 1], :, edges[m] - first : edges[m + 1] - first] = block
            if k > 0:
                mirror = block.transpose(2, 3, 0, 1)
                matrix[edges[m] : edges[m + 1], :, edges[k] - first : edges[k + 1] - first] = mirror
        flat = matrix.reshape(-1, self._size)
        return flat[: first * rank].reshape(first, rank, -1), flat[first * rank :]

    def _cross_block(self, k: int, m: int) -> Floats:
        """[p, i, q, j] couples row p of term i in mode k with row q of term j in mode m."""
        assert self._target.mask is not None
        pairs, place = self._pairs
        shape = self._terms.shape
        seen = np.moveaxis(self._target.mask, (k, m), (0, 1)).reshape(shape[k] * shape[m], -1)
        sums = seen @ segre.khatri_rao([x for n, x in enumerate(pairs) if n not in (k, m)])
        block = sums.reshape(shape[k], shape[m], -1)[:, :, place]
        block *= self._factors[m][None, :, :, None] * self._factors[k][:, None, None, :]
        return np.asarray(block.transpose(0, 2, 1, 3))
