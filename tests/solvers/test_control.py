"""Limits, targets, callbacks, interrupts and restarts."""

import signal
import threading

import numpy as np
import pytest
from support import PLAIN, dense_objective, holed

import rlm
from rlm._optimize.monitor import Session
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import MOST_STARTS, Run, best_of
from rlm._optimize.settings import checked_settings

_, EXACT = holed((60, 50), 3)
_, NOISY = holed((60, 50), 3, noise=0.5)


def interrupt(record):
    raise KeyboardInterrupt


LIMITS = [
    ({"max_iter": 1}, "max_iter"),
    ({"max_time": 0}, "max_time"),
    ({"callback": lambda record: True}, "callback"),
    ({"callback": interrupt}, "interrupted"),
]


@pytest.mark.parametrize(("limit", "status"), LIMITS)
def test_a_limit_ends_the_fit_with_whole_covariances(limit, status):
    with pytest.warns(rlm.ConvergenceWarning):
        model = rlm.complete(NOISY, tol=1e-12, **limit)
    assert (model.report.status, model.report.converged) == (status, False)


@pytest.mark.parametrize("posed", [{"rank": 3, **PLAIN}, {}, {"rank": 3, "method": "rlm-paper"}])
@pytest.mark.parametrize(("limit", "status"), LIMITS)
@pytest.mark.usefixtures("diagonal_form")
def test_a_limit_returns_the_best_point_so_far(posed, limit, status):
    with pytest.warns(rlm.ConvergenceWarning):
        model = rlm.complete(NOISY, **posed, **limit)
    assert (model.report.status, model.report.converged) == (status, False)
    assert model.report.cost == pytest.approx(dense_objective(model, NOISY)[0])


@pytest.mark.filterwarnings("ignore::rlm.UnderdeterminedWarning")
@pytest.mark.parametrize("starts", [1, 150])
def test_a_real_signal_ends_a_long_run(starts):
    planted = rlm.datasets.planted_matrix((1500, 1500), 5, 1.6, noise=1.0)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        with pytest.warns(rlm.ConvergenceWarning, match="Interrupted"):
            model = rlm.complete(planted.triplets, 5, starts=starts, **PLAIN)
    finally:
        timer.cancel()
    assert np.isfinite(model.s).all()


def test_targets():
    report = rlm.complete(EXACT, 3, cost_target=1e-22, **PLAIN).report
    assert (report.status, report.cost <= 1e-22) == ("cost_target", True)
    report = rlm.complete(NOISY, 3, grad_target=1e-9, **PLAIN).report
    assert (report.status, report.grad_norm <= 1e-9) == ("grad_target", True)
    with pytest.warns(rlm.ConvergenceWarning):
        assert rlm.complete(NOISY, 3, cost_target=1.0, **PLAIN).report.status == "stalled"


def test_the_callback_and_the_bar_see_each_iteration(capsys):
    records = []
    report = rlm.complete(NOISY, 3, callback=records.append, progress=True, **PLAIN).report
    assert tuple(records) == report.history
    assert records[-1].cost == pytest.approx(report.cost)
    assert f"iteration {report.iterations}" in capsys.readouterr().err
    rlm.complete(NOISY, 3, **PLAIN)
    assert capsys.readouterr() == ("", "")


def test_an_error_in_the_callback_passes_through():
    with pytest.raises(ZeroDivisionError):
        rlm.complete(NOISY, 3, callback=lambda record: 1 / 0, **PLAIN)


@pytest.mark.parametrize("table", [EXACT, NOISY])
def test_starts_are_counted_and_repeat_on_any_threads(table):
    one, two = (rlm.complete(table, 3, starts=4, threads=x, **PLAIN) for x in (1, 2))
    assert np.array_equal(one.to_dense(), two.to_dense())
    assert (two.report.starts, two.report.starts_agreeing) == (4, 4)
    assert rlm.complete(table, 3, starts="auto", **PLAIN).report.starts == 2


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda n: 5.0, (5.0, 2, 2)),
        (lambda n: {3: 1.0, 40: 1.0}.get(n, 7.0 - (n == 0)), (1.0, 41, 2)),
        (lambda n: 1.0 + n, (1.0, MOST_STARTS, 1)),
    ],
)
def test_auto_goes_on_until_the_best_is_reached_twice(cost, expected):
    def run(number):
        return Run(number, Stop(Status.STATIONARY, ""), cost(number), 0.0, ())

    winner = best_of(run, "auto", 2, Session(checked_settings(), 0.0))
    assert (winner.run.cost, winner.starts, winner.agreeing) == expected
