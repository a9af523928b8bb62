"""The m × n matrices of rank k, embedded with the Frobenius metric (Vandereycken, SIOPT 2013).

A point is U diag(s) Vᵀ with orthonormal U (m × k) and V (n × k). A tangent vector is A Vᵀ + U Bᵀ
with VᵀB = 0, so that its squared norm is ‖A‖² + ‖B‖².
"""

from typing import NamedTuple

import numpy as np

from rlm._manifolds.linalg import transposed
from rlm._runtime.communicator import SERIAL, Communicator
from rlm._typing import Floats

_WIDE = 16  # the rank from which Gram matrices are quicker than QR
_WELL_CONDITIONED = 1e-2


class Point(NamedTuple):
    U: Floats
    s: Floats
    V: Floats


def from_factors(left: Floats, right: Floats, comm: Communicator = SERIAL) -> Point:
    """The thin SVD of left rightᵀ. Householder QR stays orthonormal when a factor loses rank."""
    (left_basis, left_core), (right_basis, right_core) = comm.qr(left), np.linalg.qr(right)
    u, s, vt = np.linalg.svd(left_core @ transposed(right_core), full_matrices=False)
    u, s, V = comm.agreed((u, s, right_basis @ transposed(vt)))
    return Point(left_basis @ u, s, V)


def zero(shape: tuple[int, int]) -> Point:
    return Point(np.zeros((shape[0], 0)), np.zeros(0), np.zeros((shape[1], 0)))


def truncated(point: Point, rank: int) -> Point:
    return Point(point.U[..., :rank], point.s[..., :rank], point.V[..., :rank])


def project(point: Point, times_v: Floats, transpose_times_u: Floats) -> tuple[Floats, Floats]:
    """The tangent part (A, B) of a matrix Z, given Z V and Zᵀ U."""
    return times_v, transpose_times_u - point.V @ (transposed(point.V) @ transpose_times_u)


def retract(point: Point, a: Floats, b: Floats) -> Point:
    """The nearest matrix of rank k to point + tangent, which has rank 2k at most."""
    if a.ndim == point.U.ndim == 2 and len(point.s) >= _WIDE and (near := _by_grams(point, a, b)):
        return near
    sides = (point.U * point.s[..., None, :] + a, point.U), (point.V, b)
    left, right = (np.concatenate(np.broadcast_arrays(*pair), axis=-1) for pair in sides)
    return truncated(from_factors(left, right), point.s.shape[-1])


def _by_grams(point: Point, a: Floats, b: Floats) -> Point | None:
    """The core of that sum needs only the Gram matrices of the tangent's parts across U and V.

    The new bases come from a division by the singular values, so None if those differ too much.
    """
    (U, s, V), k = point, len(point.s)
    middle = np.diag(s)
    for _ in range(2):  # once more, lest U's and V's rounding errors feed on themselves
        along_u, along_v = U.T @ a, V.T @ b
        a, b, middle = a - U @ along_u, b - V @ along_v, middle + along_u + along_v.T
    squares, axes = np.linalg.eigh(np.array([a.T @ a, b.T @ b]))
    root_a, root_b = axes * np.sqrt(np.maximum(squares, 0))[:, None]
    u, s, vt = np.linalg.svd(np.block([[middle, root_b], [root_a.T, np.zeros((k, k))]]))
    if not s[k - 1] > _WELL_CONDITIONED * s[0]:
        return None
    u, s, v = u[:k, :k], s[:k], vt[:k, :k].T
    return Point(U @ u + a @ (v / s), s, V @ v + b @ (u / s))


def extended(point: Point, rank: int, comm: Communicator = SERIAL) -> Point:
    """The same matrix with `rank` orthonormal columns on each side, the new singular values 0.

    Under MPI, U's new columns are zero.
    """
    missing = rank - len(point.s)
    if missing == 0:
        return point

    def widen(basis: Floats) -> Floats:
        # Householder's Q is orthonormal whatever the columns after the basis are.
        filled = np.linalg.qr(np.hstack([basis, np.zeros((len(basis), missing))]))[0]
        return np.hstack([basis, filled[:, rank - missing :]])

    left = widen(point.U) if comm.size == 1 else np.pad(point.U, ((0, 0), (0, missing)))
    return Point(left, np.append(point.s, np.zeros(missing)), comm.agreed(widen(point.V)))
