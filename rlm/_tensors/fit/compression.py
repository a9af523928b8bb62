"""A small core that stands in for the tensor, by ST-HOSVD (Vannieuwenhoven et al., SISC 2012)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._typing import Floats

_OVERSAMPLING = 8  # extra columns in the random sketch
_POWER_ITERATIONS = 2
_WHITENING_ROUNDS = 2


@dataclass(frozen=True)
class Core:
    """A Tucker form: the tensor is about `values`, multiplied by `up[k]` in each mode k.

    `down[k]` is the left inverse of `up[k]`.
    """

    values: Floats
    up: Sequence[Floats]
    down: Sequence[Floats]

    def lift(self, terms: Terms) -> Terms:
        """Maps terms of the core to terms of the tensor."""
        return segre.from_factors(list(map(np.matmul, self.up, terms.factors)), terms.weights)

    def lower(self, terms: Terms) -> Terms:
        """Maps terms of the tensor to terms of the core."""
        return segre.from_factors(list(map(np.matmul, self.down, terms.factors)), terms.weights)


def compress(tensor: Floats, width: int, rng: np.random.Generator) -> Core:
    """Projects each mode on its `width` leading singular vectors, the largest first."""
    bases = []
    for side in tensor.shape:
        unfolded = tensor.reshape(side, -1)
        bases.append(_leading_vectors(unfolded, min(width, *unfolded.shape), rng))
        tensor = unfolded.T @ bases[-1]  # which also brings the next mode to the front
    return Core(tensor.reshape([x.shape[1] for x in bases]), bases, [x.T for x in bases])


def _leading_vectors(matrix: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The `count` leading left singular vectors. For a tall matrix, they are approximate."""
    if len(matrix) <= 8 * (count + _OVERSAMPLING):
        ascending = np.linalg.eigh(matrix @ matrix.T).eigenvectors
        return ascending[:, ::-1][:, :count].copy()
    # Subspace iteration (Halko, Martinsson and Tropp, SIAM Review 2011).
    basis = rng.standard_normal((len(matrix), min(count + _OVERSAMPLING, matrix.shape[1])))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(matrix @ (basis.T @ matrix).T)[0]
    return basis @ _leading_vectors(basis.T @ matrix, count, rng)


def whiten(values: Floats, noise: float) -> Core:
    """Changes the core's bases so that the singular values of each unfolding are about equal.

    A change of basis in a mode carries a decomposition along, so the new core has the same terms,
    but they are far less collinear. The scaling is computed for the core plus white noise of
    `noise` times its norm, so that directions weaker than that noise are not amplified.
    """
    shape = values.shape
    variance = noise**2 * float(np.vdot(values, values)) / values.size
    up, down = [np.eye(side) for side in shape], [np.eye(side) for side in shape]
    for _ in range(_WHITENING_ROUNDS):
        for mode, side in enumerate(shape):
            unfolded = values.reshape(side, -1)
            gain = math.prod(float(np.vdot(x, x)) for k, x in enumerate(down) if k != mode)
            gram = unfolded @ unfolded.T + variance * gain * (down[mode] @ down[mode].T)
            squares, axes = np.linalg.eigh(gram)
            scales = np.sqrt(np.maximum(squares / squares.mean(), 1e-15))
            up[mode] = up[mode] @ axes * scales
            down[mode] = (axes / scales).T @ down[mode]
            values = unfolded.T @ (axes / scales)
    return Core(values.reshape(shape), up, down)
