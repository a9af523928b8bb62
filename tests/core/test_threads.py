"""How many threads a solve takes, and that they neither hang nor keep a core."""

import os
import subprocess
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import rlm
from rlm._core.dispatch import padded
from rlm._core.factors import combined, inner
from rlm._runtime import allocation
from rlm._runtime import threads as thread_limits
from rlm._runtime.blas import blas_libraries
from rlm._runtime.threads import thread_count

linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's /proc, or a safe fork")
VARIABLES = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")


@pytest.fixture
def sixteen_cores(monkeypatch):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(allocation, "quota", lambda: np.inf)
    monkeypatch.setattr(thread_limits, "usable_cores", lambda: 16)


def run(code):
    subprocess.run([sys.executable, "-P", "-c", code], check=True, timeout=120)


@pytest.mark.parametrize(
    ("environment", "processes", "expected"),
    [
        ({}, 1, 16),
        ({}, 3, 5),
        ({}, 40, 1),
        ({"OMP_NUM_THREADS": "3,1"}, 1, 3),
        ({"OMP_NUM_THREADS": "64"}, 1, 16),
        ({"OMP_NUM_THREADS": "0", "SLURM_CPUS_PER_TASK": "many"}, 1, 16),
        ({"SLURM_CPUS_ON_NODE": "6"}, 2, 3),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_CPUS_PER_TASK": "4"}, 1, 4),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_CPUS_PER_TASK": "4"}, 3, 4),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_CPUS_PER_TASK": "4"}, 4, 1),
        ({"SLURM_CPUS_PER_TASK": "4", "OMP_NUM_THREADS": "2"}, 1, 2),
    ],
)
def test_the_default_is_the_share_of_the_allocation(
    sixteen_cores, monkeypatch, environment, processes, expected
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert thread_count(None, processes) == expected


def test_threadpoolctl_limits_the_default_for_a_while(sixteen_cores, monkeypatch):
    with threadpool_limits(3):
        assert (thread_count(), thread_count(5)) == (3, 5)
        with threadpool_limits(1, user_api="openmp"):
            assert thread_count() == 1
        assert thread_count() == 3
    with threadpool_limits(1, user_api="blas"):
        assert thread_count() == 16
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert thread_count() == 2


def test_joblib_workers_divide_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(n_jobs=2)(joblib.delayed(thread_count)() for _ in range(2))
    joblib.externals.loky.get_reusable_executor().shutdown()
    assert counts == [max(1, joblib.cpu_count() // 2)] * 2


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files", "expected"),
    [
        ("0::/a/b", "/", "cgroup2", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 1000"}, 3),
        ("0::/a/b", "/", "cgroup2", {"a/cpu.max": "8000 1000", "a/b/cpu.max": "500 1000"}, 1),
        ("0::/a/b", "/", "cgroup2", {"a/c/cpu.max": "1000 1000"}, np.inf),
        ("0::/", "/", "cgroup2", {"cpu.max": "2000 1000"}, 2),
        ("0::/pod/x/y", "/pod/x", "cgroup2", {"y/cpu.max": "4000 1000"}, 4),
        ("0::/elsewhere", "/pod", "cgroup2", {"cpu.max": "4000 1000"}, 4),
        (
            "3:cpuset:/z\n2:cpu,cpuacct:/a/b",
            "/",
            "cgroup",
            {
                "a/cpu.cfs_quota_us": "5000",
                "a/cpu.cfs_period_us": "1000",
                "a/b/cpu.cfs_quota_us": "-1",
                "a/b/cpu.cfs_period_us": "1000",
            },
            5,
        ),
    ],
)
def test_the_quota_is_the_tightest_above_the_process(
    tmp_path, membership, root, kind, files, expected
):
    mount = f"9 1 0:2 / /x rw - tmpfs x rw\n30 1 0:3 {root} {tmp_path} rw shared:4 - {kind} x rw\n"
    for name, text in {**files, "cgroup": membership, "mountinfo": mount}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n", newline="\n")
    assert allocation.quota(tmp_path) == expected


@pytest.mark.parametrize("threads", [2, 3, 17, 300])
def test_any_number_of_threads_does_each_item_once(threads):
    rng = np.random.default_rng(threads)
    for lines in [0, 1, 2, 5, 513, 20_000] * 20:
        x = padded(rng.standard_normal((lines, 3)))
        assert np.array_equal(combined(x, x, 1.0, threads), 2 * x)
        assert np.array_equal(inner(x, x, 3, threads), inner(x, x, 3, 1))
        time.sleep(rng.choice([0, 1e-3]))  # so that some workers are asleep


@linux
def test_idle_threads_go_to_sleep():
    def states():
        tasks = [x for x in Path("/proc/self/task").iterdir() if int(x.name) != os.getpid()]
        return [(x / "stat").read_text().rpartition(")")[2].split()[0] for x in tasks]

    x = padded(np.ones((1000, 3)))
    combined(x, x, 1.0, 4)
    assert len(states()) >= 3
    deadline = time.monotonic() + 30
    while "R" in states():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@linux
def test_a_child_forked_after_openmp_and_before_the_import_can_solve():
    run("""
import os, signal, numpy as np
from sklearn.cluster import KMeans
KMeans(3, n_init=1).fit(np.random.default_rng(0).random((5000, 3)))
if os.fork() == 0:
    signal.alarm(100)
    import rlm
    planted = rlm.datasets.planted_matrix((3000, 3000), 4, 6)
    os._exit(int(planted.error(rlm.complete(planted.triplets, 4, threads=2)) > 1e-6))
assert os.wait()[1] == 0
""")


@linux
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_both_sides_of_a_fork_go_on_with_threads():
    planted = rlm.datasets.planted_matrix((3000, 3000), 4, 6)

    def fitted():
        return rlm.complete(planted.triplets, 4, threads=2).U

    before = fitted()
    if (child := os.fork()) == 0:
        right = False
        try:
            right = np.array_equal(fitted(), before)
        finally:
            os._exit(not right)
    assert np.array_equal(fitted(), before)
    assert os.waitpid(child, 0)[1] == 0


@linux
def test_a_fork_from_c_and_then_one_from_python():
    run("""
import ctypes, os, signal, rlm
planted = rlm.datasets.planted_matrix((3000, 3000), 4, 6)
solve = lambda: planted.error(rlm.complete(planted.triplets, 4, threads=2))
solve()
if ctypes.PyDLL(None).fork() == 0:
    signal.alarm(100)
    if os.fork() == 0:
        os._exit(int(solve() > 1e-6))
    os._exit(int(os.wait()[1] != 0 or solve() > 1e-6))
assert os.wait()[1] == 0
""")


def test_a_blas_with_64_bit_integers_serves():
    """NumPy's wheels have one, which stands in for SciPy's."""
    blas = [x for x in blas_libraries().info() if "openblas64_" in x["filepath"]]
    if not blas:
        pytest.skip("this NumPy has no BLAS with 64-bit integers")
    run(f"""
import ctypes, sys
from scipy.linalg import cython_blas, cython_lapack
library, capsule = ctypes.CDLL({blas[0]["filepath"]!r}), ctypes.pythonapi.PyCapsule_New
capsule.restype, capsule.argtypes = ctypes.py_object, [ctypes.c_void_p] * 3
prefix = "scipy_" if hasattr(library, "scipy_dgemm_64_") else ""
import scipy.optimize, scipy.sparse.linalg, scipy.spatial
for module, names in (cython_blas, "sgemm dgemm dsyrk dtrsm dtrsv ddot"), (cython_lapack, "dpotrf"):
    for name in names.split():
        module.__pyx_capi__[name] = capsule(library[prefix + name + "_64_"], None, None)
import numpy as np, rlm
matrix = rlm.datasets.planted_matrix((3000, 3000), 4, 6)
assert matrix.error(rlm.complete(matrix.triplets, 4)) < 1e-6
assert rlm.cp(rlm.datasets.planted_tensor((30, 9, 8), 3).tensor, 3).report.cost < 1e-15
A = scipy.sparse.diags([1.0, 3.0, 1.0], [-1, 0, 1], (900, 900), "csr")
assert np.allclose(rlm.least_squares(lambda x: A @ (x - 1), np.zeros(900), lambda x: A).x, 1)
""")
