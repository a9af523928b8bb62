"""Riemannian Levenberg-Marquardt: second-order least squares on manifolds."""

import importlib
import importlib.machinery
import importlib.util
import os
import sys
from typing import TYPE_CHECKING


def _give_way_to_the_installed_package() -> None:
    """In the source checkout, the folder rlm/ has no compiled core, and hides the one that has."""
    checkout = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    elsewhere = [x for x in sys.path if os.path.realpath(x) != checkout]
    spec = importlib.machinery.PathFinder.find_spec(__name__, elsewhere)
    if not (spec and spec.loader and os.path.exists(os.path.join(checkout, "meson.build"))):
        raise ImportError("rlm's compiled core is missing; build it with `pip install .`")
    del sys.modules[f"{__name__}._core"]
    sys.modules[__name__] = installed = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(installed)


if importlib.util.find_spec(f"{__name__}._core.dispatch") is None:
    _give_way_to_the_installed_package()

from rlm import _old_pickles  # noqa: F401
from rlm._data.entries import Entries
from rlm._lowrank.api import complete
from rlm._lowrank.click_api import complete_implicit
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.unseen import UnseenIdWarning
from rlm._optimize.report import (
    ConvergenceWarning,
    Iteration,
    OutlierWarning,
    Report,
    Status,
    UnderdeterminedWarning,
)
from rlm._runtime.config import show_config

if TYPE_CHECKING:
    from rlm import datasets, evaluate, manifolds, plot
    from rlm._bench.api import RaceResults, race
    from rlm._io.reader import read
    from rlm._least_squares.api import least_squares
    from rlm._least_squares.checkers import Check, check_jacobian, check_manifold
    from rlm._least_squares.curve_fit import curve_fit
    from rlm._least_squares.result import LeastSquaresResult
    from rlm._least_squares.statistics.api import frechet_mean, geodesic_regression
    from rlm._least_squares.statistics.geodesic import GeodesicFit
    from rlm._least_squares.statistics.mean import FrechetMean
    from rlm._load import load
    from rlm._posterior.api import posterior
    from rlm._posterior.result import Posterior
    from rlm._series.api import complete_series
    from rlm._series.result import SeriesModel
    from rlm._tensors.api import cp
    from rlm._tensors.fit.degeneracy import DegeneracyWarning
    from rlm._tensors.result import CPDecomposition

# These would double the time of `import rlm`, so each is imported on first use.
_SUBMODULES = ("datasets", "evaluate", "manifolds", "plot", "sklearn")
_HOMES = {
    "least_squares": "_least_squares.api",
    "curve_fit": "_least_squares.curve_fit",
    "Check": "_least_squares.checkers",
    "check_jacobian": "_least_squares.checkers",
    "check_manifold": "_least_squares.checkers",
    "GeodesicFit": "_least_squares.statistics.geodesic",
    "FrechetMean": "_least_squares.statistics.mean",
    "LeastSquaresResult": "_least_squares.result",
    "frechet_mean": "_least_squares.statistics.api",
    "geodesic_regression": "_least_squares.statistics.api",
    "race": "_bench.api",
    "RaceResults": "_bench.api",
    "read": "_io.reader",
    "load": "_load",
    "posterior": "_posterior.api",
    "Posterior": "_posterior.result",
    "complete_series": "_series.api",
    "SeriesModel": "_series.result",
    "cp": "_tensors.api",
    "DegeneracyWarning": "_tensors.fit.degeneracy",
    "CPDecomposition": "_tensors.result",
}

__all__ = [
    "CPDecomposition",
    "Check",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Entries",
    "FrechetMean",
    "GeodesicFit",
    "Iteration",
    "LeastSquaresResult",
    "LowRankModel",
    "OutlierWarning",
    "Posterior",
    "RaceResults",
    "Report",
    "SeriesModel",
    "Status",
    "UnderdeterminedWarning",
    "UnseenIdWarning",
    "check_jacobian",
    "check_manifold",
    "complete",
    "complete_implicit",
    "complete_series",
    "cp",
    "curve_fit",
    "datasets",
    "evaluate",
    "frechet_mean",
    "geodesic_regression",
    "least_squares",
    "load",
    "manifolds",
    "plot",
    "posterior",
    "race",
    "read",
    "show_config",
]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"rlm.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"rlm.{_HOMES[name]}"), name)
    if name == "__version__":
        from importlib.metadata import version  # slow to import, and seldom needed

        return version("riemannian-lm")
    raise AttributeError(f"module 'rlm' has no attribute {name!r}")
