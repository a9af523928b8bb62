"""A small core that stands in for the tensor, by ST-HOSVD (Vannieuwenhoven et al., SISC 2012)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._typing import Floats

_SPARE = 8  # columns of the random sketch
_WHITENING_ROUNDS = 2


@dataclass(frozen=True)
class Core:
    """The tensor is near `values` times `up[k]` in each mode k. `down[k]` is its left inverse."""

    values: Floats
    up: Sequence[Floats]
    down: Sequence[Floats]

    def lifted(self, terms: Terms) -> Terms:
        return segre.from_factors(list(map(np.matmul, self.up, terms.factors)), terms.weights)

    def lowered(self, terms: Terms) -> Terms:
        return segre.from_factors(list(map(np.matmul, self.down, terms.factors)), terms.weights)


def compressed(tensor: Floats, width: int, rng: np.random.Generator) -> Core:
    """On each mode's `width` leading singular vectors, largest first."""
    bases = []
    for side in tensor.shape:
        unfolded = tensor.reshape(side, -1)
        bases.append(_leading_vectors(unfolded, min(width, *unfolded.shape), rng))
        tensor = unfolded.T @ bases[-1]  # which also brings the next mode to the front
    return Core(tensor.reshape([x.shape[1] for x in bases]), bases, [x.T for x in bases])


def _leading_vectors(matrix: Floats, count: int, rng: np.random.Generator) -> Floats:
    if len(matrix) <= 8 * (count + _SPARE):
        return np.linalg.eigh(matrix @ matrix.T)[1][:, : -count - 1 : -1].copy()
    # Subspace iteration (Halko, Martinsson and Tropp, SIAM Review 2011).
    basis = rng.standard_normal((len(matrix), min(count + _SPARE, matrix.shape[1])))
    for _ in range(2):
        basis = np.linalg.qr(matrix @ (basis.T @ matrix).T)[0]
    return basis @ _leading_vectors(basis.T @ matrix, count, rng)


def whitened(values: Floats, noise: float) -> Core:
    """The core in bases in which each unfolding's singular values are alike.

    A change of basis in a mode carries a decomposition along, so this core has the same terms, but
    far less alike. The scaling is that of the core plus white noise, of `noise` times its norm,
    which keeps it from raising what lies below that level.
    """
    shape = values.shape
    variance = noise**2 * float(np.vdot(values, values)) / values.size
    up, down = [np.eye(side) for side in shape], [np.eye(side) for side in shape]
    for _ in range(_WHITENING_ROUNDS):
        for mode, side in enumerate(shape):
            unfolded = values.reshape(side, -1)
            gain = math.prod(float(np.vdot(x, x)) for k, x in enumerate(down) if k != mode)
            gram = unfolded @ unfolded.T + variance * gain * (down[mode] @ down[mode].T)
            squares, turn = np.linalg.eigh(gram)
            scales = np.sqrt(np.maximum(squares / squares.mean(), 1e-15))
            up[mode], down[mode] = up[mode] @ turn * scales, (turn / scales).T @ down[mode]
            values = unfolded.T @ (turn / scales)
    return Core(values.reshape(shape), up, down)
