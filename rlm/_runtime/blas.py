"""Holds BLAS to a number of threads, mostly one, while ours run.

In some libraries a limit is for the whole process, and solves that overlap must agree on it. In
others, such as MKL and an OpenMP build of OpenBLAS, it is for the thread that sets it. Which kind a
library is depends on its build and on threadpoolctl's version, so it is found by trial.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import threadpoolctl

from rlm._core.memory import release_spare
from rlm._core.rlm_pool import limit_workers_by
from rlm._runtime import accelerate

# Called with 1, each holds the calling thread to one thread.
_SETTERS_FOR_ONE_THREAD = ("MKL_Set_Num_Threads_Local", "omp_set_num_threads", "BLASSetThreading")

_lock = threading.Lock()
_holds: list[tuple[int, int]] = []  # of the solves under way: the thread, and its limit
_before: dict[Any, int] = {}  # each process-wide library's count before the first of them began
# By library, and by whether it had several threads at the trial. With one, a trial tells less.
_is_by_thread: dict[tuple[Any, bool], bool] = {}


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    _holds[:] = [x for x in _holds if x[0] == threading.get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def blas_libraries() -> Any:
    found = threadpoolctl.ThreadpoolController().select(user_api="blas")
    for library in [*found.lib_controllers, *accelerate.controllers()]:
        # Our pool's workers run no Python, so they call the library themselves.
        setters = (getattr(library.dynlib, x, None) for x in _SETTERS_FOR_ONE_THREAD)
        if setter := next(filter(None, setters), None):
            limit_workers_by(ctypes.cast(setter, ctypes.c_void_p).value or 0)
    return found


def _controllers() -> list[Any]:
    return [*blas_libraries().lib_controllers, *accelerate.controllers()]


def _set(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    # threadpoolctl 3.8 ignores all other threads until the one that set a limit has left a block.
    with blas_libraries().limit(limits=None):
        pass


def _limits_by_thread(library: Any) -> bool:
    """The trial sets a limit here, and sees whether a new thread has it too."""
    own = library.num_threads
    if (library, own > 1) not in _is_by_thread:
        elsewhere = _count_in_new_thread(library)
        if elsewhere == own > 1:
            _set({library: 1})
            is_by_thread = library.num_threads != _count_in_new_thread(library)
            _set({library: own})
        else:
            is_by_thread = elsewhere != own
        _is_by_thread[library, own > 1] = is_by_thread
    return _is_by_thread.get((library, True), _is_by_thread[library, own > 1])


def _count_in_new_thread(library: Any) -> int:
    found = [library.num_threads]
    thread = threading.Thread(target=lambda: found.append(library.num_threads))
    with suppress(RuntimeError):  # the system grants no more threads, or Python is ending
        thread.start()
        thread.join()
    return int(found[-1])


def _own_counts() -> dict[Any, int]:
    """This thread's, in the libraries whose limits are by thread."""
    return {x: x.num_threads for x in _controllers() if x not in _before and _limits_by_thread(x)}


def passing_on_limits() -> Callable[[], None]:
    """A function that gives the thread that calls it the limits that this thread has now."""
    with _lock:
        return functools.partial(_set, _own_counts())


@contextmanager
def solving(blas_threads: int = 1) -> Iterator[None]:
    """Limits BLAS for the length of the block. The last solve to end frees the spare memory."""
    hold = threading.get_ident(), blas_threads
    with _lock:
        own = _own_counts()
        for library in _controllers():
            if library not in own:
                _before.setdefault(library, library.num_threads)
        _holds.append(hold)
        _set(dict.fromkeys(own, blas_threads) | _shared_counts())
    try:
        yield
    finally:
        with _lock:
            _holds.remove(hold)
            _set(own | _shared_counts())
            if not _holds:
                _before.clear()
                release_spare()


def _shared_counts() -> dict[Any, int]:
    """For the process-wide libraries: the least that a solve asks for, or else what they had."""
    return dict.fromkeys(_before, min(x for _, x in _holds)) if _holds else dict(_before)
