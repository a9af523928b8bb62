"""Sums of rank-one tensors, each on the Segre manifold (Breiding and Vannieuwenhoven, SIOPT 2018).

Term i is w_i a_i¹ ⊗ … ⊗ a_iᵈ, with w_i ≥ 0 and unit vectors. A tangent to it is the sum over k of
that product with v_iᵏ in place of a_iᵏ and no weight. With v_iᵏ ⊥ a_iᵏ in all modes but the first,
those d tensors are orthogonal, so the tangent's Frobenius norm is that of the v's.

Vectors and tangents are stacks: the modes one above the other, and a column a term.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlm._core import segre as _kernels
from rlm._typing import Flags, Floats, Integers

Shape = tuple[int, ...]


class Terms(NamedTuple):
    weights: Floats
    vectors: Floats
    shape: Shape

    @property
    def factors(self) -> list[Floats]:
        return split(self.vectors, self.shape)

    def take(self, which: Flags | Integers | slice) -> "Terms":
        return Terms(self.weights[which], np.ascontiguousarray(self.vectors[:, which]), self.shape)

    def joined(self, more: "Terms") -> "Terms":
        weights = np.concatenate([self.weights, more.weights])
        return Terms(weights, np.hstack([self.vectors, more.vectors]), self.shape)


@functools.lru_cache(256)
def edges(shape: Shape) -> Integers:
    return np.cumsum((0, *shape), dtype=np.int64)


@functools.lru_cache(256)
def _slices(shape: Shape) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(edges(shape).tolist())]


def split(stack: Floats, shape: Shape) -> list[Floats]:
    return [stack[rows] for rows in _slices(shape)]


def dimension(shape: Shape) -> int:
    """Of one term's manifold."""
    return sum(shape) - len(shape) + 1


def from_factors(factors: Sequence[Floats], weights: Floats | float = 1.0) -> Terms:
    """Columns of any length and weights of any sign. A zero column gets weight 0."""
    shape, vectors = tuple(map(len, factors)), np.ascontiguousarray(np.concatenate(factors))
    scaled = np.empty(vectors.shape[1])
    scaled[:] = weights
    _kernels.normalize(scaled, vectors, edges(shape))
    return Terms(scaled, vectors, shape)


def project(terms: Terms, stack: Floats) -> Floats:
    """The tangent part of a stack, which it may overwrite."""
    stack = np.ascontiguousarray(stack)
    _kernels.project(terms.vectors, stack, edges(terms.shape))
    return stack


def retract(terms: Terms, tangent: Floats) -> Terms:
    moved = _kernels.retract(terms.weights, terms.vectors, tangent, edges(terms.shape))
    return Terms(*moved, terms.shape)


def khatri_rao(factors: Sequence[Floats]) -> Floats:
    """The columns' Kronecker products, in C order."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


@functools.lru_cache(256)
def squarest_cut(shape: Shape) -> int:
    """How many modes go to the rows of the unfolding whose sides are shortest in sum."""
    sides = np.cumprod(shape, dtype=np.float64)
    return int(np.argmin((sides + 1.001 * sides[-1] / sides)[:-1])) + 1


def to_dense(weights: Floats, factors: Sequence[Floats]) -> Floats:
    shape = tuple(len(x) for x in factors)
    cut = squarest_cut(shape)
    return ((khatri_rao(factors[:cut]) * weights) @ khatri_rao(factors[cut:]).T).reshape(shape)


def tangent_basis(vectors: Sequence[Floats]) -> Floats:
    """Orthonormal columns that span one term's tangent space, as flattened tensors."""
    columns = [x[:, None] for x in vectors]
    blocks = []
    for mode, column in enumerate(columns):
        free = np.linalg.qr(column, mode="complete")[0][:, 1:] if mode else np.eye(len(column))
        blocks.append(functools.reduce(np.kron, [*columns[:mode], free, *columns[mode + 1 :]]))
    return np.hstack(blocks)
