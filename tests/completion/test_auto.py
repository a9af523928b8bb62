"""What "auto" chooses."""

import numpy as np
import pytest
from support import QUIET, holed, relative, triplets

import rlm
from rlm.datasets import planted_matrix

CHOICES = ("rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize")


@pytest.mark.parametrize(
    ("shape", "rank", "oversampling"),
    [
        ((30, 20), 2, 3),
        ((200, 20), 4, 3),
        ((1000, 800), 5, 2),
        ((300, 200), 20, 3),
        ((400, 400), 35, 3),
    ],
)
def test_exact_data_ends_at_its_rank_with_no_ridge(shape, rank, oversampling):
    planted = planted_matrix(shape, rank, oversampling)
    model = rlm.complete(planted.triplets)
    assert (model.rank, model.ridge, model.biases, model.standardize) == (rank, 0, False, False)
    assert planted.error(model) < 1e-8


@pytest.mark.parametrize("offsets", [0, 2])
@pytest.mark.parametrize("given", [{}, {"rank": 4}, {"ridge": 0}, {"ridge": 1.0}])
def test_noisy_data_is_fitted_nearly_as_an_oracle_would(offsets, given):
    truth, table = holed((300, 200), 4, seen=0.2, noise=0.5, offsets=offsets)
    model = rlm.complete(table, **given)
    oracle = rlm.complete(
        table, 4, ridge=0.25, biases=bool(offsets), bias_ridge=0.06 * bool(offsets)
    )
    assert relative(model.to_dense(), truth) < 1.1 * relative(oracle.to_dense(), truth)
    assert model.validation_rmse == pytest.approx(0.55, rel=0.12)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_choices_do_not_depend_on_units(scale):
    _, table = holed((150, 100), 3, seen=0.3, noise=0.5, offsets=1)
    model, scaled = rlm.complete(table), rlm.complete(scale * table)
    assert scaled.ridge == pytest.approx(scale * model.ridge, rel=1e-4)
    assert relative(scaled.to_dense() / scale, model.to_dense()) < 1e-5


def test_the_choices_pose_the_same_problem_again():
    _, table = holed((200, 12), 3, seen=0.8, noise=0.5, offsets=1)
    table *= np.geomspace(1e-3, 1e3, 12)
    model = rlm.complete(table)
    again = rlm.complete(table, **{name: getattr(model, name) for name in CHOICES})
    assert model.standardize
    assert again.validation_rmse is None
    assert again.report.cost == pytest.approx(model.report.cost, rel=1e-8)
    assert relative(again.to_dense(), model.to_dense()) < 1e-4


def test_the_users_own_held_out_entries():
    truth, table = holed((120, 90), 3, seen=0.3, noise=0.3)
    held = np.where(np.isnan(table), truth, np.nan)
    model = rlm.complete(table, validation=triplets(held))
    assert model.validation_rmse == pytest.approx(
        np.sqrt(np.nanmean((model.to_dense() - held) ** 2)), rel=0.02
    )


def test_pure_noise_gets_next_to_nothing():
    _, table = holed((200, 150), 0, seen=0.2, noise=1.0)
    assert np.sqrt(np.mean(rlm.complete(table).to_dense() ** 2)) < 0.15


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("name", "limit"), [("jester.npz", 4.03), ("filmtrust.txt", 0.81)])
def test_ratings(data, name, limit):
    entries = rlm.read(data / "ratings" / name, duplicates="mean")
    test = np.random.default_rng(0).random(len(entries)) < 0.1
    rows, cols, values = entries.rows, entries.cols, entries.values
    model = rlm.complete(
        rlm.Entries(
            rows[~test],
            cols[~test],
            values[~test],
            row_ids=entries.row_ids,
            col_ids=entries.col_ids,
        )
    )
    assert model.report.converged
    assert np.sqrt(np.mean((model.predict(rows[test], cols[test]) - values[test]) ** 2)) < limit
