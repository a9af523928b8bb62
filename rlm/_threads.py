"""How many threads to use, and holding BLAS to one while ours run."""

import functools
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rlm import _checks
from rlm._core.dispatch import HAS_OPENMP
from rlm._core.memory import release_spare

# Below this many multiply-adds a pass, waking a thread costs more than it saves.
_WORK_A_THREAD = 150_000

_QUOTA_FILES = (
    ["/sys/fs/cgroup/cpu.max"],
    ["/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"],
)

_forked = False
_lock = threading.Lock()
_solves = 0
_blas_threads: list[int] = []  # before the first of the solves


def _after_fork() -> None:
    # GNU OpenMP waits for ever on the parent's threads, which a child does not inherit.
    global _forked, _lock
    _forked, _lock = True, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _container_cores() -> float:
    for paths in _QUOTA_FILES:
        try:
            quota, period = map(int, " ".join(Path(path).read_text() for path in paths).split())
        except (OSError, ValueError):
            continue  # no container, or one without a quota
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _container_cores()))


def thread_count(threads: object = None, processes: int = 1) -> int:
    """The `threads` argument, checked and resolved. More than the cores would only slow us.

    By default, the `processes` on this machine divide its cores.
    """
    if threads is None:
        asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        own = max(1, int(min(os.cpu_count() or 1, _container_cores())) // processes)
        threads = int(asked) if asked.isdecimal() and int(asked) > 0 else own
    count = _checks.integer("threads", threads, 1)
    return min(count, _usable_cores()) if HAS_OPENMP and not _forked else 1


def threads_for(work: int, threads: int) -> int:
    return max(1, min(threads, work // _WORK_A_THREAD))


@functools.cache
def blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(blas_libraries().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # threadpoolctl 3.8 ignores all other threads until the one that set a limit has left a block.
    with blas_libraries().limit(limits=None):
        pass


@contextmanager
def solving() -> Iterator[None]:
    """Holds BLAS to one thread. The last solve to end restores it, and frees the spare memory."""
    global _solves
    with _lock:
        if _solves == 0:
            _blas_threads[:] = [x.num_threads for x in blas_libraries().lib_controllers]
            _set_blas_threads([1] * len(_blas_threads))
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if _solves == 0:
                _set_blas_threads(_blas_threads)
                release_spare()
