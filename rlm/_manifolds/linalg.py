"""Matrix functions on stacks of matrices."""

import functools
from collections.abc import Callable

import numpy as np

from rlm._typing import Floats, Integers


def transposed(a: Floats) -> Floats:
    return a.swapaxes(-1, -2)


def symmetric(a: Floats) -> Floats:
    return (a + transposed(a)) / 2


def skew(a: Floats) -> Floats:
    return (a - transposed(a)) / 2


def polar(a: Floats) -> Floats:
    """The nearest matrix with orthonormal columns."""
    u, _, vt = np.linalg.svd(a, full_matrices=False)
    return np.asarray(u @ vt)


def spectral(function: Callable[[Floats], Floats], a: Floats) -> Floats:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(a)
    return np.asarray((vectors * function(values)[..., None, :]) @ transposed(vectors))


def sinc(x: Floats) -> Floats:
    return np.sinc(x / np.pi)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 1 where both vanish."""
    return np.where(bottom != 0, top, 1.0) / np.where(bottom != 0, bottom, 1.0)


@functools.lru_cache(64)
def _triangle(side: int, sign: int) -> tuple[Integers, Integers, Floats]:
    rows, cols = np.triu_indices(side, 1 if sign < 0 else 0)
    return rows, cols, np.where(rows == cols, 0.5, np.sqrt(0.5))


def _is_small(side: int, entries: Floats) -> bool:
    """Whether one product with the basis is quicker than indexing."""
    return entries.size > 0 and side > 1 and (side <= 3 or entries.size * side**2 < 20_000)


def unpacked(c: Floats, side: int, sign: int) -> Floats:
    """The symmetric (sign 1) or skew (sign −1) matrix with these orthonormal coordinates."""
    rows, cols, scales = _triangle(side, sign)
    if _is_small(side, c):
        images = c.reshape(-1, len(rows)) @ _basis(side, sign)
        return np.asarray(images.reshape(*c.shape[:-1], side, side))
    upper = np.zeros((*c.shape[:-1], side, side))
    upper[..., rows, cols] = c * scales
    return upper + sign * transposed(upper)


@functools.lru_cache(64)
def _basis(side: int, sign: int) -> Floats:
    rows, cols, scales = _triangle(side, sign)
    upper = np.zeros((len(rows), side, side))
    upper[np.arange(len(rows)), rows, cols] = scales
    return np.asarray((upper + sign * transposed(upper)).reshape(len(rows), -1))


def packed(a: Floats, sign: int) -> Floats:
    """The adjoint of `unpacked`."""
    if _is_small(side := a.shape[-1], a):
        basis = _basis(side, sign)
        return np.asarray((a.reshape(-1, side**2) @ basis.T).reshape(*a.shape[:-2], len(basis)))
    rows, cols, scales = _triangle(side, sign)
    return np.asarray((a[..., rows, cols] + sign * a[..., cols, rows]) * scales)


class Complement:
    """An orthonormal basis Q for all that is orthogonal to X's columns, never formed.

    With Z the polar factor of X's top square, the reflection along W = X + [Z; 0] takes the first
    axes to −X, and so the others to Q (Schreiber and Parlett, SINUM 1988).
    """

    def __init__(self, x: Floats) -> None:
        self._width = width = x.shape[-1]
        u, s, vt = np.linalg.svd(x[..., :width, :])
        self._normal = x.copy()
        self._normal[..., :width, :] += u @ vt
        self._normal = self._normal @ (transposed(vt) / np.sqrt(1 + s)[..., None, :])
        self._lower = self._normal[..., width:, :]

    def push(self, c: Floats) -> Floats:
        """Q K, for the matrix K of X's width whose entries are c."""
        k = c.reshape(*c.shape[:-1], *self._lower.shape[-2:])
        image = -self._normal @ (transposed(self._lower) @ k)
        image[..., self._width :, :] += k
        return np.asarray(image)

    def pull(self, g: Floats) -> Floats:
        k = g[..., self._width :, :] - self._lower @ (transposed(self._normal) @ g)
        return np.asarray(k.reshape(*k.shape[:-2], k.shape[-2] * k.shape[-1]))
