"""Scaffolding: prints a digest of each of many calls, to compare two builds bit for bit.

python ci/pins.py > before.txt; ...; python ci/pins.py | diff before.txt -
"""

import hashlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import rlm
from rlm.datasets import planted_matrix, planted_tensor

PLAIN = {"ridge": 0, "biases": False}
RIDGED = {"ridge": 0.05, "biases": True, "bias_ridge": 1.0}


def entries(shape: tuple[int, int], rank: int, oversampling: float, **named: Any) -> Any:
    return planted_matrix(shape, rank, oversampling, **named).triplets


EXACT, NOISY = entries((300, 200), 4, 4), entries((300, 200), 4, 5, noise=0.3, power_law=0.7)
TABLE = entries((300, 24), 3, 4, noise=0.2)
BLOCKS = np.random.default_rng(0).normal(size=(60, 3)) @ np.random.default_rng(1).random((3, 40))
BLOCKS += 0.01 * np.random.default_rng(2).normal(size=BLOCKS.shape)
BLOCKS[abs(np.arange(60)[:, None] * 2 / 3 - np.arange(40)) > 6] = np.nan
CALLS = {
    "exact": (EXACT, {"rank": 4, **PLAIN}),
    "exact, spare rank": (EXACT, {"rank": 7, **PLAIN}),
    "exact, large": (entries((4000, 3000), 20, 3), {"rank": 20, **PLAIN}),
    "few entries": (entries((400, 400), 5, 1.4, condition=1e4), {"rank": 5, **PLAIN}),
    "too few": (entries((100, 100), 5, 1.05), {"rank": 5, "max_iter": 400, **PLAIN}),
    "noisy": (NOISY, {"rank": 4, **PLAIN}),
    "noisy, large": (entries((3000, 900), 6, 6, noise=0.5), {"rank": 10, **RIDGED, "ridge": 3}),
    "ridge": (NOISY, {"rank": 12, **RIDGED, "ridge": 1.5}),
    "by count": (NOISY, {"rank": 20, "ridge_scaling": "count", **RIDGED}),
    "weighted": (NOISY, {"rank": 4, "weights": 1.0 + NOISY[1] % 3, **RIDGED}),
    "auto": (NOISY, {}),
    "auto, exact": (EXACT, {}),
    "auto, exact, rank 20": (entries((300, 200), 20, 3), {}),
    "auto, table": ((*TABLE[:2], TABLE[2] * 10.0 ** (TABLE[1] % 4)), {}),
    "auto, ridge": (NOISY, {"ridge": 1.0}),
    "validation": (tuple(x[300:] for x in NOISY), {"validation": tuple(x[:300] for x in NOISY)}),
    "duplicates": (tuple(np.r_[x, x[:50]] for x in NOISY), {"duplicates": "mean"}),
    "band": (BLOCKS, {"rank": 3, **PLAIN}),
    "restarts": (BLOCKS, {"rank": 3, "starts": 6, **PLAIN}),
    "init": (NOISY, {"rank": 4, "init": (np.eye(300, 4), np.ones(4), np.eye(4, 200)), **PLAIN}),
    "limit": (NOISY, {"rank": 4, "max_iter": 2, **PLAIN}),
    "no steps": (NOISY, {"rank": 4, "max_iter": 0, **PLAIN}),
    "target": (NOISY, {"rank": 4, "grad_target": 1e-8, **PLAIN}),
    "diverging": (np.array([[0, 0, 1], [0, 0, 2], [1, 3, np.nan]]), {"rank": 1, **PLAIN}),
    "paper": (entries((40, 30), 2, 4), {"rank": 2, "method": "rlm-paper"}),
    "rival": (NOISY, {"rank": 2, "method": "rtr"}),
}


def show(name: str, report: rlm.Report, *arrays: Any) -> None:
    steps = [(x.cost, x.damping, x.step_norm, x.inner_iterations) for x in report.history]
    digest = hashlib.sha1(b"".join(np.array(x).tobytes() for x in (*arrays, steps))).hexdigest()
    print(name, report.status, report.iterations, report.cost, report.grad_norm, digest, flush=True)


def complete(name: str, data: Any, **named: Any) -> None:
    model = rlm.complete(data, **named)
    if named.get("comm") is None or named["comm"].rank == 0:
        parts = model.U, model.s, model.Vt, model.row_offsets, model.col_offsets, model.ridge
        show(name, model.report, *parts, model.validation_rmse or 0)


warnings.simplefilter("ignore")
if sys.argv[1:] == ["mpi"]:
    from mpi4py.MPI import COMM_WORLD as WORLD

    for name in ("exact", "by count", "auto"):
        own = tuple(x[CALLS[name][0][0] % 2 == WORLD.rank] for x in CALLS[name][0])
        complete(f"mpi, {name}", own, comm=WORLD, **CALLS[name][1])
else:
    for name, (data, named) in CALLS.items():
        complete(name, data, **named)
    for name in ("few entries", "auto"):
        with tempfile.TemporaryDirectory() as folder:
            data, named = CALLS[name][0], CALLS[name][1] | {"checkpoint": Path(folder) / "c"}
            complete(f"stopped, {name}", data, max_iter=3, checkpoint_interval=0, **named)
            complete(f"resumed, {name}", data, **named)
    terms = rlm.cp(planted_tensor((12, 11, 10), 3, noise=0.01).tensor, 3)
    show("cp", terms.report, terms.weights)
    fit = rlm.least_squares(lambda x: np.exp(x[0] * np.arange(5)) - x[1] - 3, [1, 1], loss="huber")
    show("least squares", fit.report, fit.x)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    subprocess.run([mpiexec, "-n", "2", sys.executable, __file__, "mpi"], check=True)
