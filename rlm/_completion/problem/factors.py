"""Factors X = L Rᵀ, and the k × k algebra that balances them: LᵀL = RᵀR = diag(s).

Balanced factors have the least ‖L‖² + ‖R‖², which is then twice the nuclear norm of X. Offsets ride
along as two more columns, [L, b, 1] and [R, 1, c], so that the kernels need not know of them.
"""

from typing import NamedTuple, Self

import numpy as np

from rlm._communicator import Communicator
from rlm._core.dispatch import padded
from rlm._core.factors import inner, transformed
from rlm._manifolds.fixed_rank import Point, from_factors, zero
from rlm._typing import Factor, Floats

OffsetColumns = tuple[Floats, Floats]
"""[b, 1] and [1, c]. Where the lines are scaled, so are both columns."""


class Factors(NamedTuple):
    left: Factor
    right: Factor
    rank: int
    has_offsets: bool = False

    @classmethod
    def joined(cls, left: Factor, right: Factor, offsets: OffsetColumns | None = None) -> Self:
        """From factors without padding, in their precision."""
        rank, precision = right.shape[1], right.dtype
        if offsets is not None:
            left, right = np.hstack([left, offsets[0]]), np.hstack([right, offsets[1]])
        return cls(padded(left, precision), padded(right, precision), rank, offsets is not None)

    @classmethod
    def of(cls, point: Point, offsets: OffsetColumns | None = None) -> Self:
        return cls.joined(point.U * np.sqrt(point.s), point.V * np.sqrt(point.s), offsets)

    @property
    def width(self) -> int:
        return self.rank + 2 * self.has_offsets

    @property
    def offsets(self) -> OffsetColumns | None:
        if not self.has_offsets:
            return None
        left, right = (x[:, self.rank : self.width].astype(np.float64) for x in self[:2])
        return left, right

    def transform(self, factor: Factor, matrix: Floats, threads: int) -> Factor:
        """`factor`, which is laid out as ours are, with its components times `matrix`."""
        if self.has_offsets:
            wide = np.zeros((self.width, matrix.shape[1] + 2))
            wide[:-2, :-2], wide[-2:, -2:] = matrix, np.eye(2)
            matrix = wide
        return transformed(factor, matrix, threads)


def centred(offsets: OffsetColumns | None, comm: Communicator) -> OffsetColumns | None:
    """With the mean of b moved to c, whose mean is free. No prediction changes."""
    if offsets is None:
        return None
    left, right = offsets
    mean = comm.sum(float(np.sum(left[:, 0] / left[:, 1]))) / comm.sum(len(left))
    return left @ [[1, 0], [-mean, 1]], right @ [[1, mean], [0, 1]]


class Spectrum(NamedTuple):
    """The SVD of L Rᵀ in small matrices: V = R to_v, and U diag(s) = L to_us."""

    s: Floats
    to_us: Floats
    to_v: Floats

    def over(self, divisor: float) -> "Spectrum":
        return Spectrum(self.s / divisor, self.to_us / divisor, self.to_v)


def _roots(gram: Floats) -> tuple[Floats, Floats, float]:
    """C with CᵀC = gram, its inverse, and the reciprocal condition of the unit-diagonal gram.

    Scaling to a unit diagonal first keeps the digits of components far smaller than the first.
    """
    lengths = np.sqrt(np.diag(gram))
    safe = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    quality = float(values.min(initial=1.0) / values.max(initial=1.0))
    return (vectors * roots).T * lengths, vectors / roots / safe[:, None], quality


def spectrum(left_gram: Floats, right_gram: Floats) -> Spectrum:
    """R must have full rank; L need not."""
    left_root, _, _ = _roots(left_gram)
    right_root, right_inverse, _ = _roots(right_gram)
    _, s, vt = np.linalg.svd(left_root @ right_root.T)
    return Spectrum(s, right_root.T @ vt.T, right_inverse @ vt.T)


def balanced(
    factors: Factors, known: Spectrum, floor: float, threads: int, rank: int | None = None
) -> Factors:
    """The `rank` leading components. No column of R is left shorter than √floor."""
    lengths = np.sqrt(np.maximum(known.s, floor))[:rank]
    left = factors.transform(factors.left, known.to_us[:, :rank] / lengths, threads)
    right = factors.transform(factors.right, known.to_v[:, :rank] * lengths, threads)
    return Factors(left, right, len(lengths), factors.has_offsets)


def orthonormalised(factor: Factor, rank: int, threads: int, rng: np.random.Generator) -> Factor:
    """A basis that spans the columns. Random directions stand in for dependent ones."""
    _, inverse, quality = _roots(inner(factor, factor, rank, threads))
    if quality > 1e3 * np.finfo(factor.dtype).eps:
        return transformed(factor, inverse, threads)
    columns = factor[:, :rank].astype(np.float64)
    columns += 1e-13 * np.abs(columns).max() * rng.standard_normal(columns.shape)
    return padded(np.linalg.qr(columns)[0], factor.dtype)


def thin_svd(
    factors: Factors, grams: tuple[Floats, Floats], threads: int, comm: Communicator
) -> Point:
    """By Gram matrices where the columns are far from dependent, as balanced ones are."""
    left, right, rank, _ = factors
    if rank == 0:
        return zero((len(left), len(right)))
    sides = [_roots(gram) for gram in grams]
    if left.dtype != np.float64 or min(quality for _, _, quality in sides) < 0.1:
        return from_factors(
            left[:, :rank].astype(np.float64), right[:, :rank].astype(np.float64), comm
        )
    (left_root, left_inverse, _), (right_root, right_inverse, _) = sides
    u, s, vt = np.linalg.svd(left_root @ right_root.T)
    return Point(
        np.asarray(transformed(left, left_inverse @ u, threads)[:, :rank], np.float64),
        s,
        np.asarray(transformed(right, right_inverse @ vt.T, threads)[:, :rank], np.float64),
    )
