"""How many threads to use, and holding BLAS to one while ours run."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

from rlm import _checks
from rlm._core.memory import release_spare
from rlm._runtime.allocation import allotted_cores, count_in_environment, usable_cores

# Below this many multiply-adds per thread in a pass, waking a thread costs more than it saves.
_WORK_PER_THREAD = 150_000

_lock = threading.Lock()
_solves = 0  # the number of solves that are under way
_blas_threads: list[int] = []  # each BLAS library's thread count before the first of them began


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _PoolController(threadpoolctl.LibController):  # type: ignore[misc]
    """Our threads follow the limits that users set for OpenMP's, as they do `OMP_NUM_THREADS`."""

    user_api = "openmp"
    internal_api = "rlm"
    filename_prefixes = ("rlm_pool.",)
    check_symbols = ("PyInit_rlm_pool",)
    limit: int | None = None

    def get_num_threads(self) -> int:
        return thread_count()

    def set_num_threads(self, num_threads: int) -> None:
        # When a `threadpool_limits` block ends, it sets the number from before the block. If that
        # is the default, it is not stored as a limit, since the default may change later.
        _PoolController.limit = None
        if num_threads > 0 and num_threads != thread_count():
            _PoolController.limit = num_threads

    def get_version(self) -> None:
        return None


threadpoolctl.register(_PoolController)


def thread_count(threads: object = None, processes: int = 1) -> int:
    """The `threads` argument, checked and resolved. More than the cores would only slow us.

    By default, the `processes` on this machine divide its cores. joblib tells its workers their
    share by `OMP_NUM_THREADS`.
    """
    if threads is None:
        asked = _PoolController.limit or count_in_environment("OMP_NUM_THREADS")
        threads = asked or allotted_cores(processes)
    return min(_checks.integer("threads", threads, 1), usable_cores())


def threads_for(work: int, threads: int) -> int:
    """How many of `threads` are worth waking for a pass of `work` multiply-adds."""
    return max(1, min(threads, work // _WORK_PER_THREAD))


@functools.cache
def blas_libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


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
