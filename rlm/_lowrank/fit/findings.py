"""What a fit finds out beside the factors, and passes on to the user."""

from typing import NamedTuple

from rlm._optimize.report import UnderdeterminedWarning
from rlm._typing import Floats


class FitWarning(NamedTuple):
    message: str
    category: type[Warning] = UnderdeterminedWarning
    holds_for_any_model: bool = False
    """Whether it is about the values themselves, so that the posterior must give it too."""


class Findings(NamedTuple):
    rmse: float | None = None
    curve: Floats | None = None
    """On held-out entries: at the end, and after each ALS step."""
    warnings: tuple[FitWarning, ...] = ()
    column_rmse: Floats | None = None
    """For each of the user's columns, or NaN for one without entries."""
    learnt_on: int | None = None
    """How many entries the hyperparameters were learnt from, if a refit may keep them."""

    def with_warnings(self, *more: FitWarning) -> "Findings":
        return self._replace(warnings=(*self.warnings, *more))
