"""Apple's BLAS, which SciPy's wheels use on macOS, and which threadpoolctl does not know.

Since macOS 15, a thread may choose between one thread and as many as Accelerate likes. Before that,
only the variable VECLIB_MAXIMUM_THREADS limits it.
"""

import ctypes
import functools
import os
import sys
from contextlib import suppress
from typing import Any

_PATH = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_MANY_THREADS, _ONE_THREAD = 0, 1  # enum BLAS_THREADING


class Accelerate:
    """The part of a threadpoolctl controller that `blas.py` uses."""

    def __init__(self, dynlib: Any) -> None:
        self.dynlib = dynlib

    @property
    def num_threads(self) -> int:
        return 1 if self.dynlib.BLASGetThreading() == _ONE_THREAD else max(2, os.cpu_count() or 2)

    def set_num_threads(self, count: int) -> None:
        self.dynlib.BLASSetThreading(_ONE_THREAD if count == 1 else _MANY_THREADS)


@functools.cache
def controllers() -> list[Accelerate]:
    """One if this process has loaded an Accelerate that can be limited, and otherwise none."""
    if sys.platform == "darwin":
        with suppress(OSError):
            dynlib = ctypes.CDLL(_PATH, os.RTLD_NOLOAD)
            if hasattr(dynlib, "BLASSetThreading"):
                return [Accelerate(dynlib)]
    return []
