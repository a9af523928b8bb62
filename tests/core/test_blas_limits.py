"""BLAS is held to one thread during a solve, and gets its count back, whatever a limit's scope."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

import rlm
from rlm._runtime import accelerate, blas


class Library:
    """It stands in for MKL if its `state` is by thread, and for OpenBLAS if not."""

    def __init__(self, state):
        self._state = state

    @property
    def num_threads(self):
        return getattr(self._state, "count", 8)

    def set_num_threads(self, count):
        self._state.count = count


@pytest.fixture(params=[threading.local, SimpleNamespace], ids=["by thread", "by process"])
def library(request, monkeypatch):
    found = Library(request.param())
    nothing = threadpoolctl.ThreadpoolController().select(user_api="none")
    stand_in = SimpleNamespace(lib_controllers=[found], limit=nothing.limit)
    monkeypatch.setattr(blas, "blas_libraries", lambda: stand_in)
    return found


def test_solves_that_overlap_each_set_and_restore_their_own(library):
    began, may_end = threading.Event(), threading.Event()

    def later_solve():
        with blas.solving():
            began.set()
            may_end.wait()
            during = library.num_threads
        return during, library.num_threads

    with ThreadPoolExecutor(1) as pool:
        with blas.solving():
            later = pool.submit(later_solve)
            began.wait()
            during = library.num_threads
        may_end.set()
        assert later.result() == (1, 8)
    assert (during, library.num_threads) == (1, 8)


def test_the_threads_of_several_starts_are_held_too(library):
    seen = set()
    planted = rlm.datasets.planted_matrix((40, 30), 2, 4)
    rlm.complete(
        planted.triplets, 2, ridge=0.1, starts=3, callback=lambda _: seen.add(library.num_threads)
    )
    assert (seen, library.num_threads) == ({1}, 8)


def test_accelerate_is_held_on_the_solving_thread_alone(monkeypatch):
    """With stand-ins for its two functions, in which 1 means one thread, and 0 many."""
    state = threading.local()
    library = accelerate.Accelerate(
        SimpleNamespace(
            BLASGetThreading=lambda: getattr(state, "mode", 0),
            BLASSetThreading=lambda mode: setattr(state, "mode", mode),
        )
    )
    blas.blas_libraries()  # now, or it would hand the stand-in to the pool's workers
    monkeypatch.setattr(accelerate, "controllers", lambda: [library])
    with ThreadPoolExecutor(1) as pool, blas.solving():
        assert (state.mode, pool.submit(library.dynlib.BLASGetThreading).result()) == (1, 0)
    assert state.mode == 0


def test_the_pools_workers_set_their_own_limit():
    if rlm._runtime.allocation.usable_cores() < 2:
        pytest.skip("one core has no workers")
    program = """
import ctypes, threading, rlm
from rlm._core.rlm_pool import limit_workers_by
calls = []
setter = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda x: calls.append((x, threading.get_ident())))
limit_workers_by(ctypes.cast(setter, ctypes.c_void_p).value)
while not calls:
    rlm.complete(rlm.datasets.planted_matrix((3000, 3000), 4, 6).triplets, 4, threads=2)
assert [x for x, _ in calls] == [1] and calls[0][1] != threading.get_ident()
"""
    subprocess.run([sys.executable, "-P", "-c", program], check=True, timeout=120)
