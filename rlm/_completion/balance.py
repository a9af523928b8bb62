"""Factors X = L Rᵀ, and the k × k algebra that balances them: LᵀL = RᵀR = diag(s).

Balanced factors have the least ‖L‖² + ‖R‖², which is then twice the nuclear norm of X.
"""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import inner, transformed
from rlm._manifolds.fixed_rank import Point, from_factors, zero
from rlm._typing import Factor, Floats


class Factors(NamedTuple):
    left: Factor
    right: Factor
    rank: int

    @classmethod
    def of(cls, point: Point, floor: float = 0.0) -> Self:
        """Balanced, except that no column of the right factor is shorter than √floor."""
        lengths = np.sqrt(np.maximum(point.s, floor))
        return cls(padded(point.U * (point.s / lengths)), padded(point.V * lengths), len(point.s))


class Spectrum(NamedTuple):
    """The SVD of L Rᵀ in small matrices: V = R to_v, and U diag(s) = L to_us."""

    s: Floats
    to_us: Floats
    to_v: Floats


def _roots(gram: Floats) -> tuple[Floats, Floats, float]:
    """C with CᵀC = gram, its inverse, and the reciprocal condition of the unit-diagonal gram.

    Scaling to a unit diagonal first keeps the digits of components far smaller than the first.
    """
    lengths = np.sqrt(np.diag(gram))
    safe = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    quality = float(values[0] / max(values[-1], 1.0))
    return (vectors * roots).T * lengths, vectors / roots / safe[:, None], quality


def spectrum(left_gram: Floats, right_gram: Floats) -> Spectrum:
    """R must have full rank; L need not."""
    left_root, _, _ = _roots(left_gram)
    right_root, right_inverse, _ = _roots(right_gram)
    _, s, vt = np.linalg.svd(left_root @ right_root.T)
    return Spectrum(s, right_root.T @ vt.T, right_inverse @ vt.T)


def grams(factors: Factors, threads: int) -> tuple[Floats, Floats]:
    left, right, rank = factors
    return inner(left, left, rank, threads), inner(right, right, rank, threads)


def balanced(
    factors: Factors, known: Spectrum, floor: float | Floats, threads: int, rank: int | None = None
) -> Factors:
    """The `rank` leading components, as `Factors.of` would give them."""
    lengths = np.sqrt(np.maximum(known.s, floor))
    left = transformed(factors.left, (known.to_us / lengths)[:, :rank], threads)
    right = transformed(factors.right, (known.to_v * lengths)[:, :rank], threads)
    return Factors(left, right, factors.rank if rank is None else rank)


def column_squares(squares: Floats) -> Floats:
    """The columns' relative mean squares, kept within the range of a float32."""
    return np.maximum(squares / squares.max(), 1e-20) if squares.any() else np.ones(len(squares))


def orthonormalised(factor: Factor, rank: int, threads: int, rng: np.random.Generator) -> Factor:
    """A basis that spans the columns. Random directions stand in for dependent ones."""
    _, inverse, quality = _roots(inner(factor, factor, rank, threads))
    if quality > 1e3 * np.finfo(factor.dtype).eps:
        return transformed(factor, inverse, threads)
    columns = factor[:, :rank].astype(np.float64)
    columns += 1e-13 * np.abs(columns).max() * rng.standard_normal(columns.shape)
    return padded(np.linalg.qr(columns)[0], factor.dtype.type)


def thin_svd(factors: Factors, threads: int) -> Point:
    """By Gram matrices where the columns are far from dependent, as balanced ones are."""
    left, right, rank = factors
    if rank == 0:
        return zero((len(left), len(right)))
    sides = [_roots(gram) for gram in grams(factors, threads)]
    if left.dtype != np.float64 or min(quality for _, _, quality in sides) < 0.1:
        return from_factors(left[:, :rank].astype(np.float64), right[:, :rank].astype(np.float64))
    (left_root, left_inverse, _), (right_root, right_inverse, _) = sides
    u, s, vt = np.linalg.svd(left_root @ right_root.T)
    return Point(
        transformed(left, left_inverse @ u, threads)[:, :rank],
        s,
        transformed(right, right_inverse @ vt.T, threads)[:, :rank],
    )
