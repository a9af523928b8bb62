"""Lets the pickles of commit 9f61cac load. They name private classes that have since moved.

Importing this module puts a stand-in under each old name. `tests/files/pickles-9f61cac` has such
pickles, which also name classes that still are where they were.
"""

import sys
from types import ModuleType
from typing import Any

from rlm._communicator import Communicator
from rlm._completion.model.estimate import Estimate
from rlm._completion.model.low_rank_model import LowRankModel
from rlm._completion.problem.hyperparameters import Hyperparameters
from rlm._completion.problem.scaling import Offsets
from rlm._pickles import Picklable


class _OldModel(Picklable):
    def __setstate__(self, state: dict[str, Any]) -> None:
        names = "_estimate _labels _choices report validation_rmse _curve _column_factor"
        vars(self).update(vars(LowRankModel(*(state[name] for name in names.split()))))
        object.__setattr__(self, "__class__", LowRankModel)


_MOVED: dict[str, dict[str, type]] = {
    "rlm._team": {"Team": Communicator},
    "rlm._completion.choices": {"Choices": Hyperparameters},
    "rlm._completion.estimate": {"Estimate": Estimate},
    "rlm._completion.frame": {"Offsets": Offsets},
    "rlm._completion.model": {"LowRankModel": _OldModel},
}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
