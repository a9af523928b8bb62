"""First guesses: random terms, and the algebraic solution of a tensor without noise."""

import contextlib
from collections.abc import Iterator

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Shape, Terms
from rlm._tensors.algebra.listed_system import ListedSystem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.target import Target
from rlm._typing import Floats


def random_terms(shape: Shape, rank: int, rng: np.random.Generator) -> Terms:
    """Terms with random unit vectors and weights of 0."""
    return segre.from_factors([rng.standard_normal((side, rank)) for side in shape], 0.0)


def perturb(terms: Terms, share: float, rng: np.random.Generator) -> Terms:
    """Mixes each vector with the given share of a random one, and sets the weights to 0."""
    noise = random_terms(terms.shape, len(terms.weights), rng).vectors
    mixed = (1 - share) * terms.vectors + share * noise
    return segre.from_factors(segre.split(mixed, terms.shape), 0.0)


def with_best_weights(target: Target | ListedTarget, terms: Terms) -> Terms:
    """The same vectors, with the weights fitted by least squares."""
    factors = terms.factors
    rank = len(terms.weights)
    slopes = target.residual_gradient(terms._replace(weights=np.zeros(rank)))[1]
    overlaps = -(slopes[: terms.shape[0]] * factors[0]).sum(axis=0)
    if isinstance(target, ListedTarget):
        blocks = ListedSystem(target, terms).row_blocks(0)
        gram = np.einsum("pi,pij,pj->ij", factors[0], blocks, factors[0])
    elif target.is_whole:
        gram = np.prod([a.T @ a for a in factors], axis=0)
    else:
        pairs = ([a * a[:, [i]] for a in factors] for i in range(rank))
        gram = np.array([(target.mask_products(x)[: len(x[0])] * x[0]).sum(axis=0) for x in pairs])
    gram.flat[:: rank + 1] += 1e-13 * gram.trace() + 1e-300  # a ridge, in case terms coincide
    return segre.from_factors(factors, np.linalg.solve(gram, overlaps))


def pencil_terms(core: Floats, rank: int, count: int, rng: np.random.Generator) -> Iterator[Terms]:
    """Up to `count` guesses, if two modes of the core are `rank` long and none is longer.

    Two random sums of slices are A D₁ Bᵀ and A D₂ Bᵀ, so one times the other's inverse has A's
    columns for eigenvectors (Leurgans, Ross and Abel, SIMAX 1993). Each row of A⁻¹ times the core
    is then of rank one. Noise can turn two eigenvectors complex; their parts span the same plane.
    """
    long = [mode for mode, side in enumerate(core.shape) if side == rank]
    if len(long) < 2 or core.size < 2 * rank**2:
        return
    for number in range(count):
        modes = long[number % len(long)], long[(number + 1) % len(long)]
        turned = np.moveaxis(core, modes, (0, 1))
        slices = turned.reshape(rank, rank, -1)
        one, other = np.moveaxis(slices @ rng.standard_normal((slices.shape[2], 2)), 2, 0)
        with contextlib.suppress(np.linalg.LinAlgError):
            values, vectors = np.linalg.eig(np.linalg.solve(other.T, one.T).T)
            first = np.where(values.imag < 0, vectors.imag, vectors.real)
            rest = np.asarray(np.linalg.solve(first, turned.reshape(rank, -1)), np.float64)
            if np.abs(rest).max() < 1e12 * np.abs(core).max():  # else A is all but singular
                order = [*modes, *(k for k in range(core.ndim) if k not in modes)]
                found = [first, *rank_one_factors(rest.reshape(turned.shape))]
                yield segre.from_factors([found[order.index(k)] for k in range(core.ndim)])


def rank_one_factors(tensors: Floats) -> list[Floats]:
    """Approximates each `tensors[i]` at rank one, by ST-HOSVD, as column i of the factors."""
    count = len(tensors)
    factors = []
    for side in tensors.shape[1:-1]:
        unfolded = tensors.reshape(count, side, -1)
        leading = np.linalg.eigh(unfolded @ unfolded.transpose(0, 2, 1))[1][:, :, -1]
        factors.append(leading.T)
        tensors = leading[:, None] @ unfolded
    return [*factors, tensors.reshape(count, -1).T]
