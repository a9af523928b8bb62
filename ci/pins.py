"""Scaffolding: records the results of many calls, to compare two builds.

python ci/pins.py record before.pickle [NAME ...]    # in each build
python ci/pins.py compare before.pickle after.pickle
"""

import pickle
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
CAUCHY = {"loss": "cauchy"}


def entries(shape: tuple[int, int], rank: int, oversampling: float, **named: Any) -> Any:
    return planted_matrix(shape, rank, oversampling, **named).triplets


def spoilt(data: Any, every: int = 20) -> Any:
    return *data[:2], np.where(np.arange(len(data[2])) % every, data[2], 30.0)


def moved(data: Any, by: Any) -> Any:
    return *data[:2], data[2] + by


def dense(shape: tuple[int, int], rank: int, noise: float, seen: float) -> Any:
    rng = np.random.default_rng(0)
    table = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    table += noise * rng.normal(size=shape)
    return np.where(rng.random(shape) < seen, table, np.nan)


EXACT, NOISY = entries((300, 200), 4, 4), entries((300, 200), 4, 5, noise=0.3, power_law=0.7)
FULLER, CLEAN = entries((300, 200), 3, 10, noise=0.1), entries((300, 200), 3, 10)
TABLE, WIDE = entries((300, 24), 3, 4, noise=0.2), moved(entries((80, 400), 3, 6, noise=0.3), 3)
UNITS = *TABLE[:2], TABLE[2] * 10.0 ** (TABLE[1] % 4)
BAND = dense((60, 40), 3, 0.01, 1)
BAND[abs(np.arange(60)[:, None] * 2 / 3 - np.arange(40)) > 6] = np.nan
HOLED = dense((120, 70), 2, 0.2, 0.7) + 4
HOLED[5], HOLED[:, 7] = np.nan, np.nan
CONSTANT = np.c_[HOLED, np.full(120, 2.0)]
WEIGHTS = {"weights": 1.0 + NOISY[1] % 3}
START = {"init": (np.eye(300, 4), np.ones(4), np.eye(4, 200))}
CALLS = {
    "exact": (EXACT, {"rank": 4, **PLAIN}),
    "exact, spare rank": (EXACT, {"rank": 7, **PLAIN}),
    "exact, large": (entries((4000, 3000), 20, 3), {"rank": 20, **PLAIN}),
    "exact, no ridge": (EXACT, {"ridge": 0}),
    "few entries": (entries((400, 400), 5, 1.4, condition=1e4), {"rank": 5, **PLAIN}),
    "too few": (entries((100, 100), 5, 1.05), {"rank": 5, "max_iter": 400, **PLAIN}),
    "noisy": (NOISY, {"rank": 4, **PLAIN}),
    "noisy, no ridge": (NOISY, {"ridge": 0}),
    "noisy, large": (entries((3000, 900), 6, 6, noise=0.5), {"rank": 20, **RIDGED, "ridge": 3}),
    "ridge": (NOISY, {"rank": 12, **RIDGED, "ridge": 1.5}),
    "crushing ridge": (NOISY, {"rank": 3, **RIDGED, "ridge": 1e6}),
    "by count": (NOISY, {"rank": 20, "ridge_scaling": "count", **RIDGED}),
    "weighted": (NOISY, {"rank": 4, **WEIGHTS, **RIDGED}),
    "auto": (NOISY, {}),
    "auto, large": (moved(entries((5000, 900), 20, 6, noise=0.5), 3), {}),
    "auto, wide": (WIDE, {}),
    "auto, empty lines": (HOLED, {}),
    "auto, constant": (CONSTANT, {}),
    "auto, weights": (NOISY, WEIGHTS),
    "auto, heavy weights": (NOISY, {"weights": np.where(NOISY[1] % 50, 1.0, 1e4)}),
    "auto, exact": (EXACT, {}),
    "auto, exact, moved": (moved(EXACT, 5), {}),
    "auto, exact, rank 20": (entries((300, 200), 20, 3), {}),
    "auto, exact table": (dense((200, 12), 2, 0, 0.8), {}),
    "auto, exact, sparse": (entries((300, 300), 3, 1.6), {}),
    "auto, table": (UNITS, {}),
    "auto, late units": ((*FULLER[:2], FULLER[2] * (1 + FULLER[1] % 7)), {}),
    "auto, tiny": (dense((12, 7), 2, 0.05, 0.8), {}),
    "auto, handful": (np.array([[1, 2], [2, 4], [3, np.nan]]), {}),
    "auto, band": (BAND, {}),
    "auto, noise": (dense((60, 70), 0, 1, 0.5), {}),
    "auto, outliers": (spoilt(FULLER, 200), {}),
    "auto, ridge": (NOISY, {"ridge": 1.0}),
    "auto, rank": (NOISY, {"rank": 8}),
    "auto, count": (WIDE, {"ridge_scaling": "count"}),
    "auto, bias ridge": (WIDE, {"bias_ridge": 2.0}),
    "auto, no offsets": (WIDE, {"biases": False}),
    "auto, starts": (NOISY, {"starts": 3}),
    "auto, init": (NOISY, START),
    "validation": (tuple(x[300:] for x in NOISY), {"validation": tuple(x[:300] for x in NOISY)}),
    "duplicates": (tuple(np.r_[x, x[:50]] for x in NOISY), {"duplicates": "mean"}),
    "band": (BAND, {"rank": 3, **PLAIN}),
    "restarts": (BAND, {"rank": 3, "starts": 6, **PLAIN}),
    "search": (BAND, {"rank": 3, "starts": "auto", **PLAIN}),
    "init": (NOISY, {"rank": 4, **START, **PLAIN}),
    "limit": (NOISY, {"rank": 4, "max_iter": 2, **PLAIN}),
    "no steps": (NOISY, {"rank": 4, "max_iter": 0, **PLAIN}),
    "target": (NOISY, {"rank": 4, "grad_target": 1e-8, **PLAIN}),
    "diverging": (np.array([[0, 0, 1], [0, 0, 2], [1, 3, np.nan]]), {"rank": 1, **PLAIN}),
    "paper": (entries((40, 30), 2, 4), {"rank": 2, "method": "rlm-paper"}),
    "rival": (NOISY, {"rank": 2, "method": "rtr"}),
    "rival, init": (NOISY, {"rank": 4, "method": "rcg", "max_iter": 5, **START}),
    "robust": (spoilt(FULLER), CAUCHY),
    "robust, huber": (spoilt(FULLER), {"loss": "huber"}),
    "robust, exact": (spoilt(CLEAN), CAUCHY),
    "robust, exact, given": (spoilt(CLEAN), {"rank": 3, **PLAIN, **CAUCHY}),
    "robust, given": (spoilt(FULLER), {"rank": 3, **RIDGED, "loss": "arctan", "f_scale": 0.5}),
    "robust, table": (spoilt(UNITS), {"loss": "soft_l1"}),
    "robust, narrow": (spoilt(entries((400, 10), 2, 4, noise=0.1)), {"loss": "huber"}),
    "robust, weights": (spoilt(NOISY), {**WEIGHTS, **CAUCHY}),
    "robust, starts": (spoilt(FULLER), {"rank": 3, "starts": 3, **PLAIN, **CAUCHY}),
}
POSTERIORS = {
    "posterior": (moved(FULLER, 3), {}),
    "posterior, centred": (FULLER, {}),
    "posterior, wide": (WIDE, {}),
    "posterior, empty lines": (HOLED, {}),
    "posterior, constant": (CONSTANT, {}),
    "posterior, weights": (moved(NOISY, 3), WEIGHTS),
    "posterior, units": (UNITS, {"rank": 4}),
    "posterior, exact": (moved(EXACT, 5), {}),
    "posterior, features": (HOLED, {"row_features": dense((120, 3), 1, 1, 0.9)}),
    "posterior, table": (dense((200, 6), 2, 0.3, 0.8), {}),
}


def pinned(report: rlm.Report, values: Any, caught: Any = (), *figures: Any) -> dict[str, Any]:
    facts = str(report.status), report.iterations, report.als_steps, report.starts
    texts = [(x.category.__name__, str(x.message)[:30]) for x in caught]
    return {"facts": (*facts, *texts), "values": values, "figures": [report.cost, *figures]}


def complete(data: Any, **named: Any) -> dict[str, Any]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = rlm.complete(data, **named)
    values = model.to_dense()[:300]
    if "comm" not in named:
        values = np.vstack([values, model.fold_in(values[:20] + 0.1).to_dense()])
    figures = model.rank, model.ridge, model.bias_ridge, model.f_scale, model.validation_rmse or 0
    return pinned(model.report, values, caught, *figures)


def resumed(name: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        data, named = CALLS[name][0], CALLS[name][1] | {"checkpoint": Path(folder) / "c"}
        complete(data, max_iter=3, checkpoint_interval=0, **named)
        return complete(data, **named)


def posterior(data: Any, **named: Any) -> dict[str, Any]:
    result = rlm.posterior(data, draws=40, **named)
    cells = np.indices(result.shape)
    new = result.fold_in(result.to_dense()[:10]).to_dense()
    return pinned(result.report, np.vstack([result.to_dense(), result.std(*cells), new]))


def over_mpi(name: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        mpiexec, path = Path(sys.executable).with_name("mpiexec"), Path(folder) / "p"
        command = [mpiexec, "-n", "2", sys.executable, __file__, "mpi", path, name]
        subprocess.run(command, check=True)
        return pickle.loads(path.read_bytes())


def cp(rank: int, missing: float = 0.0, **named: Any) -> dict[str, Any]:
    tensor = planted_tensor((12, 11, 10), 3, noise=0.01, missing=missing).tensor
    result = rlm.cp(tensor, rank, **named)
    return pinned(result.report, result.to_dense())


def least_squares(**named: Any) -> dict[str, Any]:
    fit = rlm.least_squares(lambda x: np.exp(x[0] * np.arange(5)) - x[1] - 3, [1, 1], **named)
    return pinned(fit.report, fit.x)


def record(path: str, *wanted: str) -> None:
    jobs = {name: (complete, (data,), named) for name, (data, named) in CALLS.items()}
    jobs |= {name: (posterior, (data,), named) for name, (data, named) in POSTERIORS.items()}
    for name in ("few entries", "auto", "auto, exact", "robust", "robust, exact"):
        jobs[f"resumed, {name}"] = resumed, (name,), {}
    for name in ("exact", "by count", "auto", "robust"):
        jobs[f"mpi, {name}"] = over_mpi, (name,), {}
    jobs["cp"], jobs["cp, masked"] = (cp, (3,), {}), (cp, (3, 0.5), {})
    jobs["cp, non-negative"] = cp, (2,), {"non_negative": True}
    jobs["least squares"] = least_squares, (), {"loss": "huber"}
    jobs["least squares, bounds"] = least_squares, (), {"bounds": (0.5, 9)}
    found = {
        name: run(*given, **named)
        for name, (run, given, named) in jobs.items()
        if not wanted or name.startswith(wanted)
    }
    Path(path).write_bytes(pickle.dumps(found))


def compare(*paths: str) -> None:
    before, after = (pickle.loads(Path(x).read_bytes()) for x in paths)
    for name, new in after.items():
        old = before[name]
        apart = np.abs(new["values"] - old["values"]).max() / np.abs(old["values"]).max()
        same = np.allclose(new["figures"], old["figures"], rtol=1e-6, atol=1e-12)
        print(f"{name:26} {apart:8.1e}", end=" ")
        print(*([] if same else [old["figures"], new["figures"]]), end=" ")
        print(*([] if old["facts"] == new["facts"] else [old["facts"], new["facts"]]))


def mpi(path: str, name: str) -> None:
    from mpi4py.MPI import COMM_WORLD as WORLD

    data, named = CALLS[name]
    found = complete(tuple(x[data[0] % 2 == WORLD.rank] for x in data), comm=WORLD, **named)
    if WORLD.rank == 0:
        Path(path).write_bytes(pickle.dumps(found))


warnings.simplefilter("ignore")
{"record": record, "compare": compare, "mpi": mpi}[sys.argv[1]](*sys.argv[2:])
