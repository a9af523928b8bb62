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

_ALIKE = 0.98  # two terms count as alike if the cosine between them is larger in size
# Three thresholds on a term's amplification, which `amplifications` defines.
_SUSPECT = 5.0  # above this, a term diverges if a further step would still change it
_RUNAWAY = 30.0  # above this, a run ends if the cost has all but stopped falling
_BEYOND_TRUST = 300.0  # above this, a term counts as diverging with no further test
_MOVING = 1e-3  # a step changes a term if it moves it by this share of its weight
_WINDOW = 15  # the number of iterations over which the weights and the cost are compared
_SLOW_GAIN = 0.3  # a share of the cost, gained over that window
_NEGLIGIBLE_GAIN = 1e-4  # likewise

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
    """How many times larger each term is than what it adds to the fit.

    This is the term's weight divided by the norm of its sum with the terms that are like it, or by
    the norm of the data if that is less. It is large for terms that cancel each other.
    """
    weights = at.terms.weights / at.data_norm
    cosines = np.prod([a.T @ a for a in at.terms.factors], axis=0)
    groups = (np.abs(cosines) > _ALIKE) * weights
    sums = np.sqrt(np.maximum(((groups @ cosines) * groups).sum(axis=1), 1e-20))
    return np.asarray(weights / np.minimum(sums, 1 / math.sqrt(at.target.density)))


def is_diverging(at: SegreIterate) -> bool:
    """Whether large terms cancel, and one more step would still change them."""
    if at.problem.ridge:  # which gives every problem a best fit
        return False
    sizes = amplifications(at)
    if not _SUSPECT < sizes.max() < _BEYOND_TRUST:
        return bool(sizes.max() > _SUSPECT)
    if (step := at.solve(0.0)) is None:
        return True
    changes = np.linalg.norm(step.vector, axis=0)[sizes > _SUSPECT]
    return bool((changes > _MOVING * at.terms.weights[sizes > _SUSPECT]).any())


def diverging_terms(at: SegreIterate) -> tuple[int, ...]:
    """Their places in the result of a degenerate fit."""
    sizes = amplifications(at)[np.argsort(-at.terms.weights, kind="stable")]
    return tuple(np.flatnonzero(sizes > _SUSPECT / 2).tolist())


def describe_divergence(at: SegreIterate) -> str:
    """The message for a degenerate fit."""
    sizes = amplifications(at)
    terms = list(map(str, diverging_terms(at)))
    last = terms.pop()
    if terms:
        what = f"Terms {', '.join(terms)} and {last} (counted from 0) diverge while they cancel"
        if not at.target.is_whole:
            what += " or grow on the missing cells"
    else:
        what = f"Term {last} (counted from 0) diverges"
    return (
        f"{what}: a weight is {sizes.max():.3g} times what it adds to the fit. The fit is "
        "degenerate, and the tensor may have no best one at this rank. Do not interpret such "
        "terms; change the rank, try more starts, or set ridge='auto'."
    )


class Runaway:
    """Wraps a stopping test, and also stops when the weights climb while the cost barely falls."""

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._past: deque[tuple[float, float]] = deque(maxlen=_WINDOW)

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        if (stop := self._test.after(old, new, step, damping)) is not None:
            return stop
        at = cast(SegreIterate, new)
        if at.problem.ridge:
            return None
        size = float(amplifications(at).max())
        self._past.append((new.cost, size))
        earlier_cost, earlier_size = self._past[0]
        if len(self._past) < _WINDOW or size <= max(earlier_size, _SUSPECT):
            return None
        if size > _BEYOND_TRUST or at.is_held_by_rounding(step):
            diverging = new.cost > (1 - _SLOW_GAIN) * earlier_cost
        else:
            diverging = size > _RUNAWAY and new.cost > (1 - _NEGLIGIBLE_GAIN) * earlier_cost
        return DIVERGING if diverging else None
