"""Planted matrices are found, the hard ones too, and real ones reach their best-known fit."""

import numpy as np
import pytest
import scipy.sparse
from support import PLAIN, QUIET, holed

import rlm
from rlm.datasets import planted_matrix


@pytest.mark.parametrize(
    ("shape", "rank", "oversampling", "more"),
    [
        ((2000, 2000), 10, 5, {}),
        ((5000, 1000), 10, 7.2, {"power_law": 0.7}),
        ((1000, 1000), 32, 3, {}),
        ((2000, 2000), 10, 2, {}),
        ((400, 400), 40, 1.2, {}),
        ((300, 900), 67, 2, {}),
    ],
)
def test_recovery_in_any_units(shape, rank, oversampling, more):
    planted = planted_matrix(shape, rank, oversampling, **more)
    model = rlm.complete(planted.triplets, rank, **PLAIN)
    assert model.report.status == "exact_fit"
    assert planted.error(model) < 1e-8
    for scale in (1e-8, 1e8):
        scaled = rlm.complete((planted.rows, planted.cols, scale * planted.values), rank, **PLAIN)
        np.testing.assert_allclose(scaled.s, scale * model.s, rtol=1e-8)
        assert scaled.report.iterations == model.report.iterations


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("rank", "oversampling", "condition"), [(5, 1.5, 10), (5, 1.5, 1e5), (10, 1.2, 10)]
)
def test_few_entries_and_poor_conditioning(rank, oversampling, condition, seed):
    planted = planted_matrix((1000, 1000), rank, oversampling, condition=condition, seed=seed)
    assert planted.error(rlm.complete(planted.triplets, rank, ridge=0)) < 1e-6


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("condition", [1, 10, 1e4])
def test_a_rank_too_high_falls_to_the_lowest_that_fits(condition, seed):
    planted = planted_matrix((600, 500), 5, 3, condition=condition, seed=seed)
    model = rlm.complete(planted.triplets, 7, **PLAIN)
    assert np.count_nonzero(model.s) == 5
    assert planted.error(model) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_with_noise_a_cold_start_does_as_well_as_the_truth(seed):
    planted = planted_matrix((1000, 1000), 5, 3, condition=10, noise=0.02, seed=seed)
    truth = planted.left, np.ones(5), planted.right.T
    cold, warm = (rlm.complete(planted.triplets, 5, init=x, **PLAIN) for x in (None, truth))
    assert planted.error(cold) < 1.1 * planted.error(warm)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("name", "rank", "best", "starts"),
    [
        ("ratings/jester", 7, 3.678013, 1),
        ("vision/giraffe", 6, 0.322795, 1),
        ("vision/sculpture", 3, 0.089680, 1),
        ("vision/dino_trimmed", 4, 1.084673, "auto"),
        ("vision/face", 4, 0.022259, "auto"),
    ],
)
def test_best_known_fits(data, name, rank, best, starts):
    matrix = scipy.sparse.load_npz(data / f"{name}.npz").tocoo()
    model = rlm.complete(matrix, rank, starts=starts, **PLAIN)
    assert model.report.converged
    rms = np.sqrt(np.mean((model.predict(matrix.row, matrix.col) - matrix.data) ** 2))
    assert rms == pytest.approx(best, abs=6e-7)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("method", "status"), [("rlm", "diverged"), ("rlm-paper", "max_iter")])
@pytest.mark.parametrize("table", [[[0, 1], [1, np.nan]], [[0, 0, 1], [0, 0, 2], [1, 3, np.nan]]])
def test_a_fit_that_does_not_exist_is_not_converged(table, method, status):
    with pytest.warns(rlm.ConvergenceWarning):
        model = rlm.complete(np.array(table), 1, method=method, **PLAIN)
    assert not model.report.converged
    assert model.report.status == status
    assert np.isfinite(model.to_dense()).all()


def test_the_diagnosis_counts_what_is_open():
    _, table = holed((20, 12), 3, seen=1)
    table[:10, 6:] = table[10:, :6] = table[0] = table[:, 11] = table[1, 2:] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning) as caught:
        rlm.complete(table, 5, **PLAIN)
    (message,) = [str(x.message) for x in caught]
    for finding in (
        "no entries in 1 row and 1 column",
        "2 disconnected blocks",
        "rank, 5, in 1 row",
        "100 entries are fewer than the 125",
    ):
        assert finding in message


def test_a_start_in_a_false_valley_gives_way_to_the_spectrum():
    planted, rng = rlm.datasets.planted_matrix((100, 100), 5, 1.7), np.random.default_rng(1)
    start = rng.standard_normal((100, 5)), np.ones(5), rng.standard_normal((5, 100))
    model = rlm.complete(planted.triplets, 5, ridge=0, biases=False, init=start)
    assert planted.error(model) < 1e-8


@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(40))
def test_a_few_unconnected_entries_of_any_size(seed):
    rng = np.random.default_rng(seed)
    rows, cols = np.divmod(rng.choice(84, 6, replace=False), 7)
    assert np.isfinite(rlm.complete((rows, cols, 10 ** rng.uniform(-4, 4, 6))).to_dense()).all()
