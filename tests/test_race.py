"""`rlm.race`, and solvers from outside in it and in `rlm bench`."""

import json
import math
import pickle
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import rlm
from rlm._bench.plan import Plan
from rlm._bench.results import Results, Run
from rlm._bench.summary import time_ratios
from rlm._bench.task import Gauge
from rlm._cli import main
from rlm._tensors.cells import listed_cells
from rlm.datasets import planted_matrix, planted_tensor

MATRIX = planted_matrix((30, 25), 2, 5)
TENSOR = planted_tensor((7, 6, 5), 2, missing=0.2)


def als(task, record):
    """For any order."""
    factors = list(task.start)
    while not record(*factors):
        for mode, own in enumerate(task.indices):
            rows = [x[at] for x, at in zip(factors, task.indices, strict=True)]
            design = np.prod(rows[:mode] + rows[mode + 1 :], axis=0)
            grams = np.zeros((task.shape[mode], task.rank, task.rank))
            sums = np.zeros((task.shape[mode], task.rank, 1))
            np.add.at(grams, own, design[:, :, None] * design[:, None])
            np.add.at(sums, own, (design.T * task.values).T[:, :, None])
            factors[mode] = np.linalg.solve(grams, sums)[:, :, 0]


def only_run(problem, solver, **named):
    return rlm.race(problem, [solver], seeds=1, **named).runs[0]


@pytest.mark.parametrize("problem", [MATRIX, TENSOR])
def test_a_users_solver_meets_the_same_test(problem):
    results = rlm.race(problem, {"ours": "rlm", "mine": als}, seeds=[4, 7])
    assert [(x["method"], x["seed"]) for x in results.runs] == [
        (x, y) for y in (4, 7) for x in ("ours", "mine")
    ]
    assert {x["status"] for x in results.runs} == {"exact_fit"}
    assert max(x["error"] for x in results.runs) < 1e-8


@pytest.mark.parametrize(
    "data",
    [
        planted_matrix((30, 25), 2, 6, noise=0.1).triplets,
        planted_tensor((7, 6, 5), 2, noise=0.1).tensor,
        (
            *np.indices((7, 6, 5)).reshape(3, -1),
            planted_tensor((7, 6, 5), 2, noise=0.1).tensor.ravel(),
        ),
    ],
)
def test_on_noisy_data_both_end_at_one_minimum(data):
    ours, mine = rlm.race(data, ["rlm", als], rank=2, seeds=1).runs
    assert ours["status"] == mine["status"] == "stationary"
    assert mine["cost"] == pytest.approx(ours["cost"], rel=1e-8)
    assert mine["error"] == pytest.approx(ours["error"], rel=1e-3)
    assert ours["error"] > 0.05


def test_standing_still_is_no_minimum():
    def idle(task, record):
        while not record(*task.start):
            pass

    assert only_run(MATRIX, idle, max_iter=30)["status"] == "max_iter"


def test_iterates_are_measured_as_ours_are():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((x, 2)) for x in TENSOR.tensor.shape]
    at = np.nonzero(~np.isnan(TENSOR.tensor))
    found = Gauge(listed_cells((*at, TENSOR.tensor[at])), 2).measure(factors)
    with pytest.warns(rlm.ConvergenceWarning):
        ours = rlm.cp(TENSOR.tensor, 2, init=(None, factors), method="rgn", max_iter=0).report
    assert (found.cost, found.stated_grad_norm) == pytest.approx((ours.cost, ours.grad_norm))
    ours, mine = rlm.race(MATRIX, ["rcg", als], seeds=1, start="random", max_iter=0).runs
    assert (mine["cost"], mine["grad_norm"]) == pytest.approx((ours["cost"], ours["grad_norm"]))


def raising(task, record):
    record(*task.start)
    task.values[:] = 0
    raise ZeroDivisionError("no luck")


def spinning(task, record):
    while True:
        try:
            math.sqrt(2)
        except Exception:
            continue


def deaf(task, record):
    while True:
        time.sleep(0.06)
        record(*task.start)


@pytest.mark.parametrize(
    ("solver", "status", "words"),
    [
        (raising, "error", "ZeroDivisionError: no luck (in raising, line"),
        (spinning, "max_time", "limit of 0.1 s"),
        (deaf, "max_time", "limit of 0.1 s"),
        (lambda task, record: None, "error", "without calling record"),
        (lambda task, record: record(*task.start), "returned", "before it met"),
        (
            lambda task, record: record(task.start[0], task.start[1].T),
            "error",
            "[(30, 2), (25, 2)]",
        ),
        (lambda task, record: record(task.start[0] * np.nan, task.start[1]), "diverged", "finite"),
    ],
)
def test_a_faulty_solver_loses_its_run_and_the_race_goes_on(solver, status, words, tmp_path):
    threads = threading.active_count()
    results = rlm.race(MATRIX, {"mine": solver, "next": als}, seeds=1, max_time=0.1, max_iter=3)
    lost, after = results.runs
    assert (lost["converged"], lost["status"]) == (False, status)
    assert words in lost["message"]
    assert status in str(results)
    assert after["cost"] > 0
    assert threading.active_count() <= threads + 1  # tqdm's
    results.save(tmp_path / "race.json")
    assert json.loads((tmp_path / "race.json").read_text())["runs"] == results.runs
    assert pickle.loads(pickle.dumps(results)).runs == results.runs


def test_measuring_is_off_the_clock(monkeypatch):
    clock = [0.0]
    measure = Gauge.measure

    def slow_measure(self, factors):
        clock[0] += 100
        return measure(self, factors)

    def solver(task, record):
        while not record(*task.start):
            clock[0] += 1

    monkeypatch.setattr("rlm._bench.outsider.perf_counter", lambda: clock[0])
    monkeypatch.setattr(Gauge, "measure", slow_measure)
    run = only_run(MATRIX, solver, max_iter=4)
    assert (run["seconds"], [x[1] for x in run["curve"]]) == (3, [0, 1, 2, 3])


def test_an_interrupt_ends_the_race():
    def interrupted(task, record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rlm.race(MATRIX, [interrupted])


@pytest.mark.parametrize(
    ("name", "problem"), [("pymanopt", MATRIX), ("cmfrec", MATRIX), ("tensorly", TENSOR)]
)
def test_other_libraries_by_name(name, problem):
    pytest.importorskip(name)
    run = only_run(problem, name, tol=1e-6, max_time=60)
    assert run["status"] == "exact_fit"
    assert run["error"] < 1e-4


def test_the_profile_has_dolan_and_mores_ratios():
    times = {("a", 0): 1, ("b", 0): 3, ("a", 1): 4, ("b", 1): 2, ("a", 2): None, ("b", 2): 5}
    runs = [Run(*key, x is not None, "", 1, x or 0.1, 0, 0, 0, []) for key, x in times.items()]
    ratios = time_ratios([Results(Plan(), ["a", "b"], [0, 1, 2], runs=runs)])
    assert ratios == {"a": [1, 2, math.inf], "b": [3, 1, 1]}


@pytest.mark.parametrize(
    ("problem", "methods", "named", "words"),
    [
        (MATRIX.triplets, ["rlm"], {}, "needs its rank"),
        (MATRIX, ["tensorly"], {}, "'pymanopt'.*not 'tensorly'"),
        (MATRIX, [], {}, "at least one"),
        (MATRIX, [lambda *_: 1, lambda *_: 2], {}, "two methods are called"),
        (MATRIX, ["nowhere:solve"], {}, "cannot import"),
        (MATRIX, ["rlm"], {"seeds": 0}, "at least 1"),
        (MATRIX, ["rlm"], {"start": "best"}, "start must be"),
    ],
)
def test_bad_input(problem, methods, named, words):
    with pytest.raises(ValueError, match=words):
        rlm.race(problem, methods, **named)


def test_the_table_tells_which_target_each_run_met(capsys):
    flags = "--difficulty 2 --noise 1e-5 --start random --cost-target 1e-10 --grad-target 1e-4"
    main(f"bench --shape 13,11,9 --methods rlm-paper --seeds 2 {flags}".split())
    assert "grad_target 2" in capsys.readouterr().out


def test_a_results_file_cannot_make_a_module_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent / "files" / "bench-v2.json", "r.json")
    Path("my_solver.py").write_text("raise SystemExit")
    assert main(["bench", "--output", "r.json"]) == 0
    assert "ZeroDivisionError" in capsys.readouterr().out
    assert main(["bench", "--output", "r.json", "--seeds", "2"]) == 2
    assert "pass --methods rlm,my_solver:solve" in capsys.readouterr().err


def test_a_run_that_ended_in_an_error_is_made_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["divisors = [1, 0]", "def solve(task, record):", "    record(*task.start)"]
    Path("flaky.py").write_text("\n".join([*lines, "    1 / divisors.pop()"]))
    for status in ("error", "returned"):
        main(
            [
                "bench",
                "--shape",
                "30,20",
                "--rank",
                "2",
                "--seeds",
                "1",
                "--methods",
                "flaky:solve",
                "--output",
                "r.json",
            ]
        )
        assert [x["status"] for x in json.loads(Path("r.json").read_text())["runs"]] == [status]
