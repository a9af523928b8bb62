"""Real processes under mpiexec, against one process without MPI."""

import functools
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi_cases import CASES, CLICK_CASES, CLICKS, PLAIN, SHORT, entries, predictions

import rlm

pytestmark = pytest.mark.mpi

_BESIDE_PYTHON = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
MPIEXEC = shutil.which(os.environ.get("RLM_MPIEXEC", "mpiexec"), path=_BESIDE_PYTHON)
EXACT, NOISY = entries(), entries(0.3)
THREE = {"rank": 3, **PLAIN}
REFERENCES = CASES | {
    **dict.fromkeys(("sparse", "in parts", "ids", "duplicates"), (EXACT, THREE)),
    **dict.fromkeys(("resumed", "init", "whole init"), (NOISY, THREE)),
    "weights": (NOISY, {"weights": 1.0 + NOISY[1] % 3, **THREE}),
    "validation": (tuple(x[500:] for x in NOISY), {"validation": tuple(x[:500] for x in NOISY)}),
    "short lines": (SHORT, THREE),
}


def chosen(model):
    names = "rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize"
    names += "loss", "f_scale"
    return {name: getattr(model, name) for name in names} | {"validation": None}


UNLIKE = [
    {"OPENBLAS_CORETYPE": "Nehalem"},
    {"OPENBLAS_CORETYPE": "Sandybridge", "RLM_VECTOR_PATH": "portable"},
]


def launch(processes, *command, folder):
    """`processes` is a count, or each one's environment. None outlives its time limit."""
    if MPIEXEC is None:
        assert not os.environ.get("CI"), "CI must have mpiexec"
        pytest.skip("no mpiexec; pip install mpi4py mpich")
    line = [MPIEXEC]
    for own in [{}] * processes if isinstance(processes, int) else processes:
        limited = ["timeout", "-s", "KILL", "200"] * bool(shutil.which("timeout"))
        line += [
            "-n",
            "1",
            "env",
            *map("=".join, own.items()),
            *limited,
            sys.executable,
            *map(str, command),
            ":",
        ]
    return subprocess.run(line[:-1], cwd=folder, capture_output=True, text=True, timeout=220)


@pytest.fixture(
    scope="module",
    params=[1, [UNLIKE[0], {}], [{}, *UNLIKE[:2]], pytest.param(4, marks=pytest.mark.slow)],
    ids=["1", "2 unlike", "3 unlike", "4"],
)
def everyones(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mpi")
    done = launch(request.param, Path(__file__).with_name("mpi_cases.py"), folder, folder=folder)
    assert done.returncode == 0, done.stderr[-3000:]
    return pickle.loads((folder / "found.pickle").read_bytes())


@functools.cache
def alone(case):
    """The model of one process, and whether its ridge was learnt."""
    data, named = REFERENCES[case]
    model = rlm.complete(data, **named)
    # A learnt ridge is fitted to fewer digits, and in part in float32.
    learnt = "ridge" not in named and model.ridge > 0
    if model.report.status == "stationary" and not learnt:
        model = rlm.complete(data, tol=0, **named | chosen(model))
    return model, learnt


@pytest.mark.filterwarnings("ignore::rlm.UnderdeterminedWarning")
@pytest.mark.parametrize("case", REFERENCES)
def test_predictions_agree(everyones, case):
    model, learnt = alone(case)
    expected = predictions(model, REFERENCES[case][0])[1]
    assert sum(len(found[case][0][0]) for found in everyones) == len(expected)
    for (rows, values), report, _ in (found[case] for found in everyones):
        assert report.converged
        assert report.cost == pytest.approx(
            model.report.cost, rel=1e-6 if learnt else 1e-9, abs=1e-12
        )
        limit = (1e-6 if learnt else 1e-8) * np.abs(expected).max()
        assert np.abs(values - expected[rows]).max(initial=0) <= limit


@pytest.mark.parametrize("case", CLICK_CASES)
def test_models_of_clicks_agree(everyones, case):
    model = rlm.complete_implicit(CLICKS, **CLICK_CASES[case])
    for (rows, values), report, ridge in (found[case] for found in everyones):
        assert (report.cost, ridge) == pytest.approx((model.report.cost, model.ridge), rel=1e-5)
        np.testing.assert_allclose(values, model.to_dense()[rows], atol=1e-4)


def test_a_checkpoint_of_clicks_has_the_rows_of_all(everyones):
    expected = rlm.complete_implicit(CLICKS, 5).top(np.arange(150), 3)[1]
    np.testing.assert_allclose(everyones[0]["stored clicks"], expected, atol=0.02)


def test_all_stop_together(everyones):
    for found in everyones:
        statuses = [found[x] for x in ("sigterm", "callback", "max_time")]
        assert statuses == ["interrupted", "callback", "max_time"]


def test_all_hear_of_bad_input(everyones):
    for found in everyones:
        for words, message in found["errors"].items():
            assert words in message


def test_what_is_replicated_is_equal_to_the_bit(everyones):
    assert all(found["replicated"] == everyones[0]["replicated"] for found in everyones)


def test_an_error_before_the_call_ends_the_job(tmp_path):
    lines = "import rlm", "from mpi4py.MPI import COMM_WORLD as comm", "1 / comm.rank"
    (tmp_path / "job.py").write_text("\n".join([*lines, "rlm.complete([[1.0]], comm=comm)"]))
    done = launch(2, "-m", "mpi4py", "job.py", folder=tmp_path)
    assert (done.returncode != 0, "ZeroDivisionError" in done.stderr) == (True, True)


def test_several_starts_call_mpi_from_the_callers_thread_alone(tmp_path):
    program = """
import threading, mpi4py
mpi4py.rc.thread_level = "funneled"
from mpi4py import MPI
import rlm

class Watched(MPI.Intracomm):
    def Iallreduce(self, *arguments):
        callers.add(threading.current_thread())
        return super().Iallreduce(*arguments)

callers, comm = set(), Watched(MPI.COMM_WORLD)
rows, cols, values = rlm.datasets.planted_matrix((60, 40), 2, 5).triplets
own = rows % 2 == comm.rank
entries = rlm.Entries(rows[own], cols[own], values[own])
assert rlm.complete(entries, 2, ridge=0.1, starts=4, comm=comm).report.starts == 4
assert callers == {threading.main_thread()}
"""
    done = launch(2, "-c", program, folder=tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_diagnosis_counts_over_all(everyones):
    for short, apart in (found["warnings"] for found in everyones):
        assert "fewer entries than the rank, 3, in 1 column" in short
        assert "2 disconnected blocks" in apart


@pytest.fixture
def parts(tmp_path):
    table = pd.DataFrame({"user": EXACT[0].astype(str), "item": EXACT[1], "rating": EXACT[2]})
    table.loc[table.user == "7", "user"] = "seven"
    table = table.sort_values("user", key=lambda ids: ids == "seven", kind="stable")
    for k, part in enumerate(np.array_split(np.arange(len(table)), 3)):
        table.iloc[part].to_csv(tmp_path / f"{k}.csv", index=False)
        table.iloc[part].to_parquet(tmp_path / f"{k}.parquet", index=False)
    for name, array in zip("abc", EXACT, strict=True):
        np.save(tmp_path / f"{name}.npy", array)
    return tmp_path


@pytest.mark.parametrize(("processes", "pattern"), [(2, "*.parquet"), (4, "*.csv"), (2, "*.npy")])
def test_the_command_writes_one_model(parts, processes, pattern):
    flags = ["--mpi", "--rank", "4", "--ridge", "0", "--no-biases", "--model", "m.rlm", "--json"]
    done = launch(
        processes, "-m", "rlm", "complete", *sorted(parts.glob(pattern)), *flags, folder=parts
    )
    assert done.returncode == 0, done.stderr
    facts, model = json.loads(done.stdout), rlm.load(parts / "m.rlm")
    assert (facts["shape"], facts["entries"]) == ([300, 120], len(EXACT[0]))
    assert facts["rmse"] < 1e-9
    rows = EXACT[0] if pattern == "*.npy" else ["seven" if x == 7 else str(x) for x in EXACT[0]]
    assert np.abs(model.predict(rows, EXACT[1]) - EXACT[2]).max() < 1e-8
    assert np.allclose(model.U.T @ model.U, np.eye(4))


def test_one_bad_file_ends_all(parts):
    (parts / "2.parquet").write_bytes(b"PAR1 and no more")
    inputs = sorted(parts.glob("*.parquet"))
    done = launch(2, "-m", "rlm", "complete", *inputs, "--mpi", folder=parts)
    assert done.returncode == 2
    assert done.stderr.count("2.parquet: it is cut off or damaged") == 2
    assert "Traceback" not in done.stderr
