"""Factors X = L Rᵀ, and the k × k algebra that balances them: LᵀL = RᵀR = diag(s).

Where lines have weights, all these products are weighted.
Balanced factors have the least ‖L‖² + ‖R‖², which is then twice the nuclear norm of X. Offsets ride
along as two more columns, [L, b, 1] and [R, 1, c], so that the kernels need not know of them.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import inner, transformed
from rlm._manifolds.fixed_rank import Point, from_factors, zero
from rlm._runtime.communicator import Communicator
from rlm._typing import Factor, Floats

LineOffsets = tuple[Floats, Floats]
"""b and c."""


class Workers(Protocol):
    @property
    def threads(self) -> int: ...
    @property
    def comm(self) -> Communicator: ...


def mapped_right(right: Factor, matrix: Floats, workers: Workers) -> Factor:
    """R is replicated, so all take one process's product."""
    return workers.comm.agreed(transformed(right, matrix, workers.threads))


class Factors(NamedTuple):
    left: Factor
    right: Factor
    rank: int
    has_offsets: bool = False

    @classmethod
    def joined(cls, left: Factor, right: Factor, offsets: LineOffsets | None = None) -> Self:
        """From factors without padding, in their precision."""
        rank, width = right.shape[1], right.shape[1] + 2 * (offsets is not None)
        sides = [padded(x, right.dtype, width) for x in (left, right)]
        for side, values in enumerate(offsets or ()):
            sides[side][:, rank + side], sides[side][:, rank + 1 - side] = values, 1
        return cls(sides[0], sides[1], rank, offsets is not None)

    def beside(self, more: "Factors") -> "Factors":
        """With the components of `more` after ours."""
        if self.width == 0:
            return more
        sides = zip(self[:2], more[:2], strict=True)
        left, right = (np.hstack([x[:, : self.rank], y[:, : more.rank]]) for x, y in sides)
        return Factors.joined(left, right, self.offsets)

    @property
    def width(self) -> int:
        return self.rank + 2 * self.has_offsets

    @property
    def offsets(self) -> LineOffsets | None:
        if not self.has_offsets:
            return None
        b, c = self.left[:, self.rank], self.right[:, self.rank + 1]
        return b.astype(np.float64), c.astype(np.float64)

    def widened(self, matrix: Floats) -> Floats:
        """A map of the components, as one of whole factors that leaves the offsets alone."""
        if not self.has_offsets:
            return matrix
        wide = np.zeros((self.width, matrix.shape[1] + 2))
        wide[:-2, :-2], wide[-2:, -2:] = matrix, np.eye(2)
        return wide

    def mapped(self, maps: tuple[Floats, Floats], workers: Workers) -> "Factors":
        left = transformed(self.left, maps[0], workers.threads)
        right = mapped_right(self.right, maps[1], workers)
        return Factors(left, right, maps[0].shape[1] - 2 * self.has_offsets, self.has_offsets)


def centred(offsets: LineOffsets | None, comm: Communicator) -> LineOffsets | None:
    """With the mean of b moved to c, whose mean is free. No prediction changes."""
    if offsets is None:
        return None
    mean = comm.sum(float(offsets[0].sum())) / comm.sum(len(offsets[0]))
    return offsets[0] - mean, offsets[1] + mean


class Spectrum(NamedTuple):
    """The SVD of L Rᵀ in small matrices: V = R to_v, and U diag(s) = L to_us."""

    s: Floats
    to_us: Floats
    to_v: Floats

    def over(self, divisor: float) -> "Spectrum":
        return Spectrum(self.s / divisor, self.to_us / divisor, self.to_v)


def roots(gram: Floats) -> tuple[Floats, Floats, float]:
    """C with CᵀC = gram, its inverse, and the reciprocal condition of the unit-diagonal gram.

    Scaling to a unit diagonal first keeps the digits of components far smaller than the first.
    """
    lengths = np.sqrt(np.diag(gram))
    safe = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    quality = float(values.min(initial=1.0) / values.max(initial=1.0))
    return (vectors * roots).T * lengths, vectors / roots / safe[:, None], quality


def spectrum(left_gram: Floats, right_gram: Floats, comm: Communicator) -> Spectrum:
    """R must have full rank; L need not."""
    if not len(left_gram):
        return Spectrum(np.zeros(0), left_gram, right_gram)
    left_root, _, _ = roots(left_gram)
    right_root, right_inverse, _ = roots(right_gram)
    _, s, vt = np.linalg.svd(left_root @ right_root.T)
    return comm.agreed(Spectrum(s, right_root.T @ vt.T, right_inverse @ vt.T))


def balanced(
    factors: Factors,
    known: Spectrum,
    floor: Floats | float,
    workers: Workers,
    rank: int | None = None,
    first: tuple[Floats, Floats] | None = None,
) -> Factors:
    """The `rank` leading components. No column of R is left shorter than √floor.

    `known` is the spectrum that the factors have after the maps `first`.
    """
    lengths = np.sqrt(np.maximum(known.s, floor))[:rank]
    left = factors.widened(known.to_us[:, :rank] / lengths)
    right = factors.widened(known.to_v[:, :rank] * lengths)
    return factors.mapped((first[0] @ left, first[1] @ right) if first else (left, right), workers)


def orthonormalised(
    factor: Factor, rank: int, weights: Floats | None, workers: Workers, rng: np.random.Generator
) -> Factor:
    """A basis that spans the columns. Random directions stand in for dependent ones."""
    _, inverse, quality = roots(inner(factor, factor, rank, workers.threads, weights))
    if workers.comm.agreed(quality) > 1e3 * np.finfo(factor.dtype).eps:
        return mapped_right(factor, inverse, workers)
    columns, scale = factor[:, :rank].astype(np.float64), root_column(weights)
    columns += 1e-13 * np.abs(columns).max() * rng.standard_normal(columns.shape)
    return workers.comm.agreed(padded(np.linalg.qr(columns * scale)[0] / scale, factor.dtype))


def root_column(weights: Floats | None) -> Floats | float:
    return 1.0 if weights is None else np.sqrt(weights)[:, None]


def thin_svd(
    factors: Factors, grams: tuple[Floats, Floats], threads: int, comm: Communicator
) -> Point:
    """Unweighted. By the Gram matrices where the columns are far from dependent."""
    left, right, rank, _ = factors
    if rank == 0:
        return zero((len(left), len(right)))
    sides = [roots(gram) for gram in grams]
    if left.dtype != np.float64 or comm.agreed(min(quality for _, _, quality in sides)) < 0.01:
        return from_factors(
            left[:, :rank].astype(np.float64), right[:, :rank].astype(np.float64), comm
        )
    (left_root, left_inverse, _), (right_root, right_inverse, _) = sides
    u, s, vt = np.linalg.svd(left_root @ right_root.T)
    to_u, s, V = comm.agreed(
        (left_inverse @ u, s, transformed(right, right_inverse @ vt.T, threads))
    )
    return Point(transformed(left, to_u, threads)[:, :rank], s, V[:, :rank])
