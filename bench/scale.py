"""A hundred million entries on one machine, and two processes over MPI. Linux only.

python bench/scale.py exact|noisy|growth|ratings|mpi [--entries N] [--cap SECONDS] [--folder DIR]

The planted problems take minutes to draw, and some GB, so they are kept in the folder.
"""

import argparse
import json
import multiprocessing
import re
import subprocess
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import PLAIN, THREADS, begin, header, rms, row, timed
from rating_sets import parts

import rlm
from rlm._core.sampling import sample
from rlm._runtime import communicator
from rlm.datasets import PlantedMatrix, planted_matrix

NETFLIX = 480_000, 18_000, 100_000_000
NAMES = ("left", "right", "rows", "cols", "values")
NOISE, HELD = 0.5, 500_000


def planted(entries: int, folder: Path) -> PlantedMatrix:
    """Rank 10 and power-law counts. The sides shrink with the entries, up to a tenth full."""
    m = NETFLIX[0] * entries // NETFLIX[2]
    n = max(NETFLIX[1] * entries // NETFLIX[2], 10 * entries // m)
    paths = [folder / f"{entries}-{name}.npy" for name in NAMES]
    if not paths[-1].exists():
        drawn = planted_matrix((m, n), 10, entries / (10 * (m + n - 10)), power_law=0.8)
        for path, name in zip(paths, NAMES, strict=True):
            array = getattr(drawn, name)
            np.save(path, array.astype(np.int32) if array.dtype.kind == "i" else array)
    return PlantedMatrix(*map(np.load, paths))


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measured(data: Any, rank: Any, **named: Any) -> tuple[Any, float, int]:
    """The model, the seconds, and the peak bytes above those in use before."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    model, seconds = timed(rlm.complete, data, rank, **{"threads": THREADS, **PLAIN} | named)
    return model, seconds, resident("VmHWM") - before


def capped(seconds: float, function: Any) -> Any:
    """None if it takes longer. cmfrec cannot be stopped otherwise."""
    receiver, sender = multiprocessing.Pipe(False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(function()))
    child.start()
    result = receiver.recv() if receiver.poll(seconds) else None
    child.kill()
    child.join()
    return result


def peer_rows(options: Any, data: Any, shape: Any, rank: int, error: Any, ridge: float) -> None:
    """Each run is forked, so that it can be ended. The parent must not have used OpenMP."""
    from peers import cmfrec_als

    def run(sweeps: int, cg: bool) -> tuple[float, float]:
        factors, seconds = timed(cmfrec_als, data, shape, rank, sweeps, cg, THREADS, ridge=ridge)
        return seconds, error(factors)

    for text in options.peer:
        sweeps, cg = int(text.rstrip("cg")), text.endswith("cg")
        found = capped(options.cap, lambda s=sweeps, c=cg: run(s, c))
        cells = (f"{found[0]:.1f} s", f"{found[1]:.5g}") if found else (f"over {options.cap} s", "")
        row(f"cmfrec, {sweeps} {'CG' if cg else 'Cholesky'} sweeps", *cells, "")


def exact(options: Any) -> None:
    truth = planted(options.entries, options.folder)
    header("solver", "time", "error", "bytes an entry")
    peer_rows(options, truth.triplets, truth.shape, 10, truth.error, 0)
    for kind in (np.float64, np.float32):
        data = truth.rows, truth.cols, truth.values.astype(kind, copy=False)
        model, seconds, peak = measured(data, 10, tol=1e-10 if kind is np.float64 else 1e-7)
        cells = f"{seconds:.1f} s", f"{truth.error(model):.0e}", f"{peak / options.entries:.1f}"
        row(f"rlm, {kind.__name__} values", *cells)


def noisy(options: Any) -> None:
    """Rank 32 on the same pattern. The ridge is Bayes's choice for the rows, once balanced."""
    pattern, rng = planted(options.entries, options.folder), np.random.default_rng(1)
    left, right = (rng.standard_normal((side, 32)) for side in pattern.shape)
    rows, cols, spread = pattern.rows, pattern.cols, NOISE * np.sqrt(32)
    values = sample(left, np.ones(32), right, rows.astype(np.int64), cols.astype(np.int64), 1)
    values += spread * rng.standard_normal(len(values))
    data, ridge = (rows[HELD:], cols[HELD:], values[HELD:]), spread**2
    ridge *= np.sqrt(len(left) / len(right))

    def error(model: Any) -> float:
        return rms(model.predict(rows[:HELD], cols[:HELD]) - values[:HELD])

    header("solver", "time", "held-out RMSE", "bytes an entry")
    peer_rows(options, data, pattern.shape, 32, error, ridge)
    model, seconds, peak = measured(data, 32, ridge=ridge, tol=1e-3, max_time=options.cap)
    cells = f"{seconds:.1f} s", f"{error(model):.5g}", f"{peak / options.entries:.1f}"
    row(f"rlm, tol=1e-3 ({model.report.status})", *cells)


def growth(options: Any) -> None:
    header("entries", "shape", "time", "ns an entry")
    for entries in (options.entries // 100, options.entries // 10, options.entries):
        truth = planted(entries, options.folder)
        runs = (measured(truth.triplets, 10) for _ in range(min(5, options.entries // entries)))
        seconds = min(run[1] for run in runs)
        row(f"{entries:,}", truth.shape, f"{seconds:.2f} s", f"{1e9 * seconds / entries:.0f}")


def ratings(options: Any) -> None:
    """The default call, on simulated ratings."""
    header("ratings", "time", "ns an entry", "bytes an entry", "rank", "test RMSE")
    for count in (options.entries // 100, options.entries // 10, options.entries):
        training, test = parts(str(count))
        data, automatic = (training.row, training.col, training.data), dict.fromkeys(PLAIN, "auto")
        runs = [
            measured(data, "auto", **automatic) for _ in range(min(5, options.entries // count))
        ]
        model, seconds, _ = min(runs, key=lambda run: run[1])
        row(
            f"{training.nnz:,}",
            f"{seconds:.2f} s" + " (not converged)" * (not model.report.converged),
            f"{1e9 * seconds / training.nnz:.0f}",
            f"{max(run[2] for run in runs) / training.nnz:.1f}",
            model.rank,
            f"{rms(model.predict(test.row, test.col) - test.data):.4f}",
        )


def worker(options: Any) -> None:
    """One of `mpi`'s processes. It counts the bytes of the arrays that are summed or broadcast."""
    from mpi4py import MPI

    comm, truth, sent = MPI.COMM_WORLD, planted(options.entries, options.folder), []
    own = truth.rows % comm.size == comm.rank
    data, parts = tuple(x[own] for x in truth.triplets), communicator._parts
    comm.Barrier()
    with mock.patch.object(communicator, "_parts", lambda x: sent.append(x.nbytes) or parts(x)):
        _, seconds, peak = measured(data, 10, shape=truth.shape, threads=1, comm=comm)
    peak = max(comm.allgather(peak + sum(x.nbytes for x in data)))
    if comm.rank == 0:
        print(json.dumps([seconds, peak, sum(sent)]))


def mpi(options: Any) -> None:
    planted(options.entries, options.folder)
    header("processes", "time", "memory each, with input", "MB exchanged")
    flags = "--entries", str(options.entries), "--folder", str(options.folder)
    for count in (1, 2):
        command = ["mpiexec", "-n", str(count), sys.executable, __file__, "worker", *flags]
        seconds, peak, sent = json.loads(subprocess.check_output(command))
        row(count, f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", f"{sent / 1e6:.1f}")


def main() -> None:
    commands = {x.__name__: x for x in (exact, noisy, growth, ratings, mpi, worker)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=commands)
    parser.add_argument("--entries", type=int, default=NETFLIX[2])
    parser.add_argument("--cap", type=int, default=300, help="seconds for each run")
    parser.add_argument("--peer", nargs="*", default=[], help="cmfrec's sweeps, such as 10 15cg")
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).parents[1] / "build" / "scale"
    )
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.what != "worker":
        begin()
    commands[options.what](options)


if __name__ == "__main__":
    main()
