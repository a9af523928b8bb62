"""Many solves, at once and in a row."""

import gc
import os
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rlm
from rlm._runtime.system_memory import memory_in_use
from rlm.datasets import planted_matrix, planted_tensor

SPHERE, A = rlm.manifolds.Sphere(4), np.diag([4.0, 3, 2, 1])


def solves(side):
    noisy, tensor = planted_matrix((side, side), 2, 5, noise=0.1), planted_tensor((6, 5, 4), 2)
    return [
        lambda: rlm.complete(noisy.triplets, 2, ridge=0, biases=False).U,
        lambda: rlm.complete(noisy.triplets, 2, ridge=0.5, biases=True, bias_ridge=1.0).U,
        lambda: rlm.cp(tensor.tensor, 2, init="random").factors[0],
        lambda: rlm.least_squares(lambda x: A @ x, np.full(4, 0.5), lambda x: A, manifold=SPHERE).x,
    ]


@pytest.fixture
def threaded_blas():
    """With one thread, a limit that a solve failed to lift would not show."""
    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.mark.usefixtures("threaded_blas")
def test_solves_on_several_threads_give_their_single_run_answers():
    jobs, blas = solves(30) + solves(4000), [x["num_threads"] for x in threadpool_info()]
    alone = [job() for job in jobs]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda job: job(), jobs * 3))
    assert all(map(np.array_equal, together, alone * 3))
    assert [x["num_threads"] for x in threadpool_info()][: len(blas)] == blas


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="it reads Linux's /proc")
def test_a_thousand_solves_leak_nothing():
    def held(jobs, rounds):
        for job in jobs * rounds:
            job()
        gc.collect()
        counts = len(gc.get_objects()), len(os.listdir("/proc/self/fd")), threading.active_count()
        return np.array([memory_in_use(), *counts])

    small, large = solves(20), solves(5000)[:1]
    marks = np.array([held(small + large, 5), *(held(small, 25) for _ in range(10))])
    assert np.all(marks[-1, 1:] - marks[0, 1:] <= [50, 0, 0])
    # A leak shows in every batch of a hundred. The allocator and the system add a jump to a few.
    assert np.median(np.diff(marks[:, 0])) <= 100_000
    tracemalloc.start()  # it sees the mapped arrays of a large problem too
    held(large, 5)
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < 50_000
