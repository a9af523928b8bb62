"""The core consistency of Bro and Kiers (Journal of Chemometrics, 2003).

With the factors held, the data is regressed on all rankᵈ products of their columns, and not only on
the CP model's own. Those coefficients are a Tucker core. If the model is apt, the core is nearly
the superdiagonal of ones, and the consistency is 100 (1 − ‖core − that‖² / rank).
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from rlm._optimize.subproblems.cg import conjugate_gradients
from rlm._runtime.memory import require_memory
from rlm._tensors.cells import Cells
from rlm._typing import Floats

_BATCH_NUMBERS = 1 << 18  # in the design of one batch of cells, which should stay in cache
_TOLERANCE = 1e-9
_MOST_ITERATIONS = 500
_SINGULAR = 1e-12  # a share of a factor's largest singular value


def core_consistency(weights: Floats, factors: Sequence[Floats], data: Floats | Cells) -> float:
    """`data` is a whole tensor, or its observed cells. No weight may be 0."""
    rank = len(weights)
    order = len(factors)
    require_memory(64.0 * rank**order, f"a core of rank {rank:,}", "lower the rank")
    # As in the N-way toolbox, each mode gets an equal part of the weights.
    largest = weights.max()
    bases = []
    inverses = []
    for factor in factors:
        left, values, right = np.linalg.svd(
            factor * (weights / largest) ** (1 / order), full_matrices=False
        )
        kept = values > _SINGULAR * values[0]
        bases.append(left[:, kept])
        inverses.append(right[kept].T / values[kept])

    if isinstance(data, Cells):
        in_bases = _regress_cells(bases, data, largest)
    else:
        in_bases = _along_modes([x.T for x in bases], data) / largest
    core = _along_modes(inverses, in_bases)
    core[np.diag_indices(rank, order)] -= 1
    return 100 * (1 - float(np.vdot(core, core)) / rank)


def _along_modes(matrices: Sequence[Floats], tensor: Floats) -> Floats:
    """Multiplies each mode by its matrix. Each product moves the first mode to the end."""
    return functools.reduce(lambda x, matrix: np.tensordot(x, matrix, (0, 1)), matrices, tensor)


def _regress_cells(bases: Sequence[Floats], cells: Cells, unit: float) -> Floats:
    """The core in orthonormal bases, where evenly spread cells make CG converge at once."""
    sides = [x.shape[1] for x in bases]
    width = math.prod(sides[1:])
    size = max(64, _BATCH_NUMBERS // width)

    def batches() -> Iterator[tuple[Floats, Floats, Floats]]:
        """Each cell's row of the first basis, the product of its other rows, and its value."""
        for begin in range(0, len(cells.values), size):
            batch = cells.take(slice(begin, begin + size))
            first, rest, *later = (x[at] for x, at in zip(bases, batch.indices, strict=True))
            for rows in later:
                rest = (rest[:, :, None] * rows[:, None]).reshape(len(rest), -1)
            yield first, rest, batch.values / unit

    def normal_product(core: Floats) -> Floats:
        image = np.zeros_like(core)
        for first, rest, _ in batches():
            fitted = np.einsum("ei,ei->e", first, rest @ core.T)
            image += (first.T * fitted) @ rest
        return image

    rhs = np.zeros((sides[0], width))
    for first, rest, values in batches():
        rhs += (first.T * values) @ rest
    solution = conjugate_gradients(normal_product, rhs, _TOLERANCE, _MOST_ITERATIONS)
    return solution.vector.reshape(sides)
