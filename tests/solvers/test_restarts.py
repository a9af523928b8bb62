"""The order of starts, hops from the leader, and giving up."""

import time
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import PLAIN, QUIET

import rlm
from rlm._lowrank.engines.levenberg_marquardt import schur
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import Run, best_of
from rlm._optimize.stopping import Contending


def search(workers):
    """Fresh starts end at random costs above 10. A hop gains 1, down to 1."""
    known = {}

    def ended(number, cost):
        time.sleep(0.002 * (number * 7 % 5))
        return Run(number, Stop(Status.STATIONARY, ""), cost, 0.0, ())

    def fresh(number):
        return ended(number, 10 + np.random.default_rng(number).random())

    def chase(number, leader):
        known[number] = leader.run.point
        return ended(number, max(1, leader.run.cost // 1 - 1)) if leader.hop else fresh(number)

    session = SimpleNamespace(winding_down=nullcontext, settings=SimpleNamespace(tol=0))
    return best_of(fresh, "auto", workers, session, chase), known


@pytest.mark.parametrize("workers", [2, 5])
def test_each_start_knows_the_same_leader_on_any_workers(workers):
    (alone, expected), (winner, known) = search(1), search(workers)
    assert winner == alone
    assert winner.run.cost == 1
    assert {number: known[number] for number in expected} == expected


@pytest.mark.parametrize(("pace", "gives_up"), [(1e-4, True), (0.05, False)])
def test_a_run_gives_up_only_if_its_pace_cannot_catch_up(pace, gives_up):
    test = Contending(SimpleNamespace(after=lambda *_: None), rival=1.0)
    stops = [test.after(None, SimpleNamespace(stated_cost=2 - pace * x), 0, 0) for x in range(40)]
    assert stops[:12] == [None] * 12
    assert (Contending.BEHIND in stops) == gives_up


def test_kept_factorisations_reach_the_best_known_fit_of_tracks(data, monkeypatch):
    made, factorised = [], schur.factorise_reduced
    monkeypatch.setattr(schur, "factorise_reduced", lambda *x: made.append(1) or factorised(*x))
    tracks = sp.load_npz(data / "vision" / "giraffe.npz")
    report = rlm.complete(tracks, 6, seed=1, **PLAIN).report
    assert report.converged
    assert np.sqrt(2 * report.cost / tracks.nnz) == pytest.approx(0.322795, abs=1e-6)
    assert 0 < len(made) < report.iterations / 2


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_hops_that_fall_back_do_not_end_the_search(data):
    """With this seed, the first hops all return to a minimum of 1.275067."""
    matrix = sp.load_npz(data / "vision/um_boy.npz").tocoo()
    model = rlm.complete(matrix, 4, starts="auto", seed=5, **PLAIN)
    errors = model.predict(matrix.row, matrix.col) - matrix.data
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1.266484, abs=6e-7)


def test_starts_with_a_learnt_ridge_can_agree():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 60)) + 0.1 * rng.normal(size=(30, 60))
    i, j = np.indices(table.shape)
    report = rlm.complete(np.where(abs(i - j / 2) < 5, table + 2, np.nan), starts="auto").report
    assert report.starts < 100
    assert report.starts_agreeing > 2
