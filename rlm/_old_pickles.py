"""Lets the pickles of commit 9f61cac load. They name private classes that have since moved.

Importing this module puts a stand-in under each old name. `tests/files/pickles-9f61cac` has such
pickles, which also name classes that still are where they were.
"""

import sys
from types import ModuleType

from rlm._communicator import Communicator

_MOVED: dict[str, dict[str, type]] = {"rlm._team": {"Team": Communicator}}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
