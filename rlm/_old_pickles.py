"""Lets the pickles of earlier releases load. They name private modules that have since moved.

A pickle names a class or a function by the module that defined it. Those of commit 9f61cac name
many private classes. Later ones name such a module only for a public function or warning class, as
a stored `functools.partial(rlm.complete, rank=5)` does. Importing this module puts a stand-in under
each old name. `tests/files` has such pickles.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.model.fold_in import RowModel
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.predictor import Predictor
from rlm._lowrank.model.schema import with_column_factor
from rlm._lowrank.model.unseen import UnseenIdWarning
from rlm._lowrank.problem.hyperparameters import Hyperparameters, RidgeScaling
from rlm._pickles import Picklable
from rlm._runtime.communicator import Communicator


class _OldChoices(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_OldChoices":
        return super().__new__(cls, fields)


class _OldModel(Predictor, Picklable):
    def __setstate__(self, state: dict[str, Any]) -> None:
        rank, ridge, biases, bias_ridge, by_count, standardize = state["_choices"]
        scaling = RidgeScaling("count" if by_count else "none")
        estimate, balance, is_svd = state["_estimate"], None, True
        if state["_column_factor"] is not None:
            point, balance, is_svd = with_column_factor(estimate.point, state["_column_factor"])
            estimate = Estimate(point, estimate.offsets, estimate.scales)
        model = LowRankModel(
            estimate,
            state["_labels"],
            Hyperparameters(rank, ridge, biases, bias_ridge, scaling, standardize),
            state["report"],
            state["validation_rmse"],
            state["_curve"],
            RowModel(balance, (0.0, 1.0) if by_count else (1.0, 0.0)),
            _is_svd=is_svd,
        )
        vars(self).update(vars(model))
        object.__setattr__(self, "__class__", LowRankModel)


_PRIVATE_CLASSES: dict[str, dict[str, type]] = {
    "rlm._team": {"Team": Communicator},
    # Python imports a module's package first, so those need stand-ins too.
    "rlm._completion": {},
    "rlm._fitting": {},
    "rlm._solvers": {},
    "rlm._completion.choices": {"Choices": _OldChoices},
    "rlm._completion.estimate": {"Estimate": Estimate},
    "rlm._completion.frame": {"Offsets": Offsets},
    "rlm._completion.model": {"LowRankModel": _OldModel, "UnseenIdWarning": UnseenIdWarning},
}
_MOVED_MODULES = {
    "rlm._completion.api": "rlm._lowrank.api",
    "rlm._completion.model.low_rank_model": "rlm._lowrank.model.low_rank_model",
    "rlm._completion.model.predictor": "rlm._lowrank.model.unseen",
    "rlm._config": "rlm._runtime.config",
    "rlm._fitting.api": "rlm._least_squares.api",
    "rlm._fitting.checkers": "rlm._least_squares.checkers",
    "rlm._fitting.geodesic": "rlm._least_squares.statistics.geodesic",
    "rlm._fitting.mean": "rlm._least_squares.statistics.mean",
    "rlm._fitting.result": "rlm._least_squares.result",
    "rlm._fitting.statistics": "rlm._least_squares.statistics.api",
    "rlm._solvers.report": "rlm._optimize.report",
    "rlm._tensors.degeneracy": "rlm._tensors.fit.degeneracy",
}


class _MovedModule(ModuleType):
    """It imports the new module only when a pickle asks, so that `import rlm` stays quick."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module ask for such names
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED_MODULES[self.__name__]), name)


for _name, _classes in _PRIVATE_CLASSES.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
for _name in _MOVED_MODULES:
    sys.modules.setdefault(_name, _MovedModule(_name))
