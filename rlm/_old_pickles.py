"""Lets the pickles of commit 9f61cac load. They name private classes that have since moved.

Importing this module puts a stand-in under each old name. `tests/files/pickles-9f61cac` has such
pickles, which also name classes that still are where they were.
"""

import sys
from types import ModuleType
from typing import Any

from rlm._communicator import Communicator
from rlm._completion.model.estimate import Estimate, Offsets
from rlm._completion.model.fold_in import RowModel
from rlm._completion.model.low_rank_model import LowRankModel
from rlm._completion.model.predictor import Predictor
from rlm._completion.problem.hyperparameters import Hyperparameters, RidgeScaling
from rlm._pickles import Picklable


class _OldChoices(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_OldChoices":
        return super().__new__(cls, fields)


class _OldModel(Predictor, Picklable):
    def __setstate__(self, state: dict[str, Any]) -> None:
        rank, ridge, biases, bias_ridge, by_count, standardize = state["_choices"]
        scaling = RidgeScaling("count" if by_count else "none")
        model = LowRankModel(
            state["_estimate"],
            state["_labels"],
            Hyperparameters(rank, ridge, biases, bias_ridge, scaling, standardize),
            state["report"],
            state["validation_rmse"],
            state["_curve"],
            RowModel(state["_column_factor"], (0.0, 1.0) if by_count else (1.0, 0.0)),
        )
        vars(self).update(vars(model))
        object.__setattr__(self, "__class__", LowRankModel)


_MOVED: dict[str, dict[str, type]] = {
    "rlm._team": {"Team": Communicator},
    "rlm._completion.choices": {"Choices": _OldChoices},
    "rlm._completion.estimate": {"Estimate": Estimate},
    "rlm._completion.frame": {"Offsets": Offsets},
    "rlm._completion.model": {"LowRankModel": _OldModel},
}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
