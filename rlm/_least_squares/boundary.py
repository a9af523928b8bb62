"""What the public fitting functions share: their start, their surroundings and their warning."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds.base import Manifold, checked_manifold, checked_point
from rlm._manifolds.euclidean import Euclidean
from rlm._optimize.report import ConvergenceWarning, OutlierWarning, Report
from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._typing import Floats

DEFAULT_TOL = 1e-14
_DISOWNED = 10  # times f_scale; Cauchy's loss gives such a residual a weight below 1%


def checked_start(name: str, x: Any, manifold: Any) -> tuple[Any, Manifold]:
    """The checked start and its manifold, which by default is Euclidean, of the start's shape."""
    if manifold is None:
        x = np.atleast_1d(_checks.real_array(name, x))
        if x.size == 0:
            raise ValueError(f"{name} is empty; give at least one parameter")
        manifold = Euclidean(*x.shape)
    return checked_point(name, x, checked_manifold(manifold)), manifold


@contextmanager
def fitting(threads: int | None) -> Iterator[None]:
    """Limits BLAS to `threads` if that is given, and silences NumPy's floating-point warnings.

    Overflow at a trial point only rejects the step, so there is no need to warn of it.
    """
    quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    with ExitStack() as stack, np.errstate(**quiet):
        if threads is not None:
            stack.enter_context(solving(thread_count(threads)))
        yield


def warn_unless_converged(report: Report) -> None:
    if not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=3)


def warn_if_most_are_outliers(residuals: Floats, loss: Any, f_scale: float) -> None:
    """A loss that is not convex has false minima, each of which fits a few residuals alone."""
    if loss in ("cauchy", "arctan") and np.median(np.abs(residuals)) > _DISOWNED * f_scale:
        message = (
            f"Most residuals are over {_DISOWNED} times f_scale, so the fit ignores them as "
            "outliers, and may be in a false minimum. Start from a fit without a loss, or raise "
            "f_scale to a few times the noise."
        )
        warnings.warn(message, OutlierWarning, stacklevel=3)
