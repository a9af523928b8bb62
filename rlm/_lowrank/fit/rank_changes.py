"""Components that a stationary point below the rank limit lacks, or has to spare.

With Z the weighted residual, X is optimal among matrices of every rank if and only if Z, off X's
own rows and columns, has no singular value above the ridge (Mishra, Meyer, Bach and Sepulchre,
SIOPT 2013).
"""

from collections.abc import Callable

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.sampling import multiply
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.problem.problem import VANISHED, Problem
from rlm._lowrank.state.factors import Factors
from rlm._typing import Floats

_BLOCK = 8  # vectors; a pass over the entries takes so many for the price of one
_MOST_BLOCKS = 30  # time against a component that is missed
_SETTLED = 1e-5  # relative change in the leading eigenvalue


def without_fading(at: ProjectedIterate) -> Factors | None:
    """The point without the components whose optimum is zero, if it has any. They fade slowly."""
    kept = int(np.count_nonzero(~at.fading))
    if kept == at.point.rank or at.fading[:kept].any():
        return None
    return at.problem.space.balanced(at.point, at.spectrum, 0.0, kept)


def with_missing_components(
    problem: Problem, point: Factors, negligible: float, rng: np.random.Generator
) -> Factors | None:
    """The point with more components, if a new one would gain more than `negligible`."""
    objective = problem.objective(point.rank).majorised(point)
    dataset, density = objective.dataset, problem.dataset.density
    rows, cols = problem.space.root_weights(ROWS), problem.space.root_weights(COLUMNS)
    by_row, by_col = objective.residuals(ROWS, point), objective.residuals(COLUMNS, point)

    def normal_product(block: Floats) -> Floats:
        middle = multiply(dataset.by_row, by_row, padded(block / cols))
        middle /= rows**2
        return np.asarray(multiply(dataset.by_col, by_col, middle)[:, : block.shape[1]] / cols)

    known = np.linalg.qr(point.components(COLUMNS) * cols)[0]
    values, vectors = _leading_pairs(normal_product, known, problem.rank - point.rank, rng, dataset)
    ridges = problem.ridges(point.rank + len(values))[point.rank :]
    sizes = (np.sqrt(np.maximum(values, 0)) - ridges) / density
    useful = (sizes > 10 * VANISHED * ridges / density) & (density * sizes**2 / 2 > negligible)
    if not useful.any():
        return None
    new = vectors[:, useful] * np.sqrt(sizes[useful]) / cols
    return point.beside(Factors.joined(np.zeros((len(point.left), new.shape[1])), new))


def _leading_pairs(
    product: Callable[[Floats], Floats],
    excluded: Floats,
    count: int,
    rng: np.random.Generator,
    dataset: Dataset,
) -> tuple[Floats, Floats]:
    """Eigenpairs of a semidefinite operator off the span of `excluded`, by block Lanczos.

    A sweep takes a block for the price of one vector, which SciPy's ARPACK cannot use.
    """
    size, skipped = excluded.shape
    basis, images = excluded, np.empty((size, 0))
    block = rng.standard_normal((size, _BLOCK))
    largest = 0.0
    for _ in range(_MOST_BLOCKS):
        block = block[:, : size - basis.shape[1]]
        # The noise carries the iteration on where the Krylov space has closed.
        block = block + 1e-12 * (np.abs(block).max() or 1.0) * rng.standard_normal(block.shape)
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        block = dataset.agreed(block)
        basis = np.hstack([basis, block])
        block = product(block)
        images = np.hstack([images, block])
        values, vectors = np.linalg.eigh(basis[:, skipped:].T @ images)
        values = dataset.agreed(values)
        if basis.shape[1] == size or values[-1] <= largest * (1 + _SETTLED):
            break
        largest = values[-1]
    return values[::-1][:count], dataset.agreed(basis[:, skipped:] @ vectors[:, ::-1][:, :count])
