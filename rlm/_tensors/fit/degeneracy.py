"""A best fit may not exist: the cost falls for ever as terms grow and cancel each other.

See de Silva and Lim, Tensor rank and the ill-posedness of the best low-rank approximation problem
(SIMAX 2008). With cells missing, a term can also grow on those alone.
"""

import math
from collections import deque
from typing import cast

import numpy as np

from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.report import ConvergenceWarning, Status, Stop
from rlm._optimize.stopping import Stopping
from rlm._tensors.algebra.iterate import SegreIterate
from rlm._typing import Floats

_ALIKE = 0.98  # the cosine between two terms
_SUSPECT = 5.0
_RUNAWAY = 30.0
_BEYOND_TRUST = 300.0
_MOVING = 1e-3
_WINDOW = 15  # iterations

DIVERGING = Stop(Status.DIVERGED, "")


class DegeneracyWarning(ConvergenceWarning):
    """Some terms of a CP decomposition grow without bound, so they mean nothing by themselves.

    The tensor may have no best fit at this rank, though the terms' sum may still fit well. The
    message names the terms. This is a subclass of `ConvergenceWarning`.

    Examples
    --------
    This tensor has rank 3, and is a limit of tensors of rank 2:

    >>> import warnings
    >>> import numpy as np
    >>> import rlm
    >>> tensor = np.zeros((2, 2, 2))
    >>> tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = rlm.cp(tensor, 2)
    >>> caught[0].category is rlm.DegeneracyWarning
    True
    """


def amplifications(at: SegreIterate) -> Floats:
    """Each weight over the norm of the data or, if less, of its sum with the terms most like it."""
    weights = at.terms.weights / at.data_norm
    cosines = np.prod([a.T @ a for a in at.terms.factors], axis=0)
    groups = (np.abs(cosines) > _ALIKE) * weights
    sums = np.sqrt(np.maximum(((groups @ cosines) * groups).sum(axis=1), 1e-20))
    return np.asarray(weights / np.minimum(sums, 1 / math.sqrt(at.target.density)))


def is_diverging(at: SegreIterate) -> bool:
    """Whether large terms cancel, and one more step would still change them."""
    sizes = amplifications(at)
    if not _SUSPECT < sizes.max() < _BEYOND_TRUST:
        return bool(sizes.max() > _SUSPECT)
    if (step := at.solve(0.0)) is None:
        return True
    changes = np.linalg.norm(step.vector, axis=0)[sizes > _SUSPECT]
    return bool((changes > _MOVING * at.terms.weights[sizes > _SUSPECT]).any())


def described(at: SegreIterate) -> str:
    """Names the terms by their places in the result."""
    sizes = amplifications(at)[np.argsort(-at.terms.weights, kind="stable")]
    *others, last = map(str, np.flatnonzero(sizes > _SUSPECT / 2))
    if others:
        what = f"Terms {', '.join(others)} and {last} (counted from 0) diverge while they cancel"
    else:
        what = f"Term {last} (counted from 0) diverges"
    where = " or grow on the missing cells" * (at.target.mask is not None and bool(others))
    return (
        f"{what}{where}: a weight is {sizes.max():.3g} times what it adds to the fit. The fit is "
        "degenerate, and the tensor may have no best one at this rank. Do not interpret such "
        "terms; change the rank, or try more starts."
    )


class Runaway:
    """Another test, which also ends a run in which the weights climb while the cost creeps."""

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._past: deque[tuple[float, float]] = deque(maxlen=_WINDOW)

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        if (stop := self._test.after(old, new, step, damping)) is not None:
            return stop
        size = float(amplifications(at := cast(SegreIterate, new)).max())
        self._past.append((new.cost, size))
        cost, earlier = self._past[0]
        if len(self._past) < _WINDOW or size <= max(earlier, _SUSPECT):
            return None
        if size > _BEYOND_TRUST or at.is_held_by_rounding(step):
            return DIVERGING if new.cost > 0.7 * cost else None
        return DIVERGING if size > _RUNAWAY and new.cost > (1 - 1e-4) * cost else None
