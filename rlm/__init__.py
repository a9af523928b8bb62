"""Riemannian Levenberg-Marquardt: second-order least squares on manifolds."""

try:
    import rlm._core.dispatch as _dispatch  # noqa: F401
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("rlm._core"):
        raise
    raise ImportError(
        "rlm's compiled core is missing. If this is the source checkout, its folder rlm/ hides the "
        "installed package: run Python from another folder, or install it with "
        "`pip install --no-build-isolation -e .`"
    ) from error

from rlm import datasets, manifolds, plot
from rlm._completion.api import complete
from rlm._completion.model import LowRankModel, UnseenIdWarning
from rlm._config import show_config
from rlm._data.entries import Entries
from rlm._fitting.api import least_squares
from rlm._fitting.checkers import Check, check_jacobian, check_manifold
from rlm._fitting.geodesic import GeodesicFit
from rlm._fitting.mean import FrechetMean
from rlm._fitting.result import LeastSquaresResult
from rlm._fitting.statistics import frechet_mean, geodesic_regression
from rlm._io.reader import read
from rlm._load import load
from rlm._solvers.report import (
    ConvergenceWarning,
    Iteration,
    Report,
    Status,
    UnderdeterminedWarning,
)
from rlm._tensors.api import cp
from rlm._tensors.degeneracy import DegeneracyWarning
from rlm._tensors.result import CPDecomposition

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
    "Report",
    "Status",
    "UnderdeterminedWarning",
    "UnseenIdWarning",
    "check_jacobian",
    "check_manifold",
    "complete",
    "cp",
    "datasets",
    "frechet_mean",
    "geodesic_regression",
    "least_squares",
    "load",
    "manifolds",
    "plot",
    "read",
    "show_config",
]


def __getattr__(name: str) -> object:
    if name == "sklearn":
        return __import__("rlm.sklearn").sklearn
    if name == "__version__":
        from importlib.metadata import version  # slow to import, and seldom needed

        return version("riemannian-lm")
    raise AttributeError(f"module 'rlm' has no attribute {name!r}")
