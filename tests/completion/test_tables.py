"""Ordinary tables, on which the call without options must be right or must say that it is not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import QUIET, holed

import rlm

SEEDS = range(3)
LOADINGS = np.array([1, 2, 1.5, 0.7, 1.2, 1, 0.8, 1.9, 1.3, -1.5])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def hide(whole, share, rng):
    return np.where(rng.random(whole.shape) < share, np.nan, whole)


def error_in_gaps(model, truth, table):
    return rms((model.to_dense() - truth)[np.isnan(table)])


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("rows", "seed"), [(400, 0), (400, 1), (40, 2), (100_000, 3)])
def test_a_reversed_item_keeps_its_sign(rows, seed):
    rng = np.random.default_rng(seed)
    truth = np.outer(rng.standard_normal(rows), LOADINGS)
    table = hide(truth + 0.1 * rng.standard_normal(truth.shape), 0.2, rng)
    errors = (rlm.complete(table).to_dense() - truth)[np.isnan(table[:, -1]), -1]
    assert rms(errors) < 0.08


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("count", "noise", "limit"), [(4, 0, 0.1), (4, 0.01, 0.1), (10, 0, 0.5)])
def test_a_part_follows_from_its_total(seed, count, noise, limit):
    rng = np.random.default_rng(seed)
    parts = rng.normal(20, 5, (400, count))
    truth = np.column_stack([parts, parts.sum(axis=1)])
    table = truth + noise * rng.standard_normal(truth.shape)
    table[np.arange(0, 400, 2), rng.integers(count + 1, size=200)] = np.nan
    assert error_in_gaps(rlm.complete(table), truth, table) < limit


@pytest.mark.parametrize("seed", SEEDS)
def test_derived_columns_do_not_make_the_others_exact(seed):
    """The table has rank 5 exactly, but only the last two columns' correlation fills their gaps."""
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.normal(50, 10, (4, 300))
    truth = np.column_stack(
        [a, b, c, a + b, b + c, a - c, a + b + c, d, 300 + d + rng.normal(size=300)]
    )
    table = hide(truth, 0.05, rng)
    table[:, -1] = np.where(np.isnan(table[:, -2]), truth[:, -1], table[:, -1])
    errors = np.where(np.isnan(table), rlm.complete(table).to_dense() - truth, np.nan)
    assert np.nanmax(np.abs(errors[:, :-2])) < 1e-6
    assert np.sqrt(np.nanmean(errors[:, -2:] ** 2)) < 1.3


@pytest.mark.parametrize("seed", SEEDS)
def test_spectra_with_counting_noise(seed):
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.arange(200) - np.array([[50], [100], [150]])) / 4) ** 2) / 2)
    truth = 20 + rng.uniform(100, 1000, (120, 3)) @ peaks
    table = hide(rng.poisson(truth), 0.2, rng)
    assert error_in_gaps(rlm.complete(table), truth, table) < 4


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings(QUIET)
def test_columns_that_are_seen_in_their_first_rows_alone(seed):
    rng = np.random.default_rng(seed)
    truth = np.outer([1, 1.5, 2, 1, 1, 4], rng.standard_normal(260))
    seen = np.arange(6)[:, None] < rng.integers(2, 7, 260)
    table = np.where(seen, truth + 0.001 * rng.standard_normal(truth.shape), np.nan)
    assert error_in_gaps(rlm.complete(table), truth, table) < 0.003


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("level", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_huge_mean_does_not_pass_for_an_exact_fit(seed, level):
    truth, table = holed((700, 5), 1, 0.75, 1e-4, seed=seed)
    has_entries = ~np.isnan(table).all(axis=1)
    truth, table = truth[has_entries], table[has_entries]
    model = rlm.complete(table + level)
    assert model.report.status != "exact_fit"
    plain = error_in_gaps(rlm.complete(table), truth, table)
    assert error_in_gaps(model, truth + level, table) < 1.5 * plain


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_is_estimated_in_a_band(seed):
    _, whole = holed((400, 50), 2, 1, 0.001, seed=seed)
    distances = np.arange(400)[:, None] / 400 - np.arange(50) / 50
    table = np.where(np.abs(distances) < 0.25, whole, np.nan)
    model = rlm.complete(table)
    assert 0.5 < model.validation_rmse / error_in_gaps(model, whole, table) < 2


@pytest.mark.parametrize("seed", SEEDS)
def test_a_column_with_too_few_entries_shows_in_the_estimate(seed):
    _, whole = holed((40, 400), 6, 1, 1e-4, seed=seed)
    table = hide(whole, 0.2, np.random.default_rng(seed))
    table[:, 7] = np.where(np.arange(40) < 3, whole[:, 7], np.nan)
    with warnings.catch_warnings(action="ignore"):
        model = rlm.complete(table)
    assert 1 / 3 < model.validation_rmse / error_in_gaps(model, whole, table) < 3
    assert np.argmax(model.column_rmse) == 7


def test_an_empty_column_is_named():
    _, table = holed((200, 6), 2, 0.8, 0.1)
    frame = pd.DataFrame(table * [1, 10, 100, 1, 1000, 1], columns=list("abcdef"))
    frame["d"] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="empty column, such as 'd', means nothing"):
        model = rlm.complete(frame)
    assert np.isnan(model.column_rmse).tolist() == [name == "d" for name in frame]


def test_one_entry_does_not_show_a_column_to_be_constant():
    table = holed((200, 6), 2, 0.9, 0.1)[1] * [1, 10, 100, 1, 1000, 1]
    table[:, 2] = np.r_[7.0, np.full(199, np.nan)]
    with pytest.warns(UserWarning, match="Column 2 has too few entries"):
        assert np.isnan(rlm.complete(table).column_rmse[2])


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", SEEDS)
def test_one_temperature_gives_the_others(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(15, 8, (200, 1)) * [1, 1.8, 1] + [0, 32, 273.15]
    table = hide(truth, 0.15, rng)
    has_entries = ~np.isnan(table).all(axis=1)
    np.testing.assert_allclose(
        rlm.complete(table).fill(table)[has_entries], truth[has_entries], atol=1e-3
    )


@pytest.mark.parametrize(("rows", "rank"), [(400, 2), (80, 1)])
@pytest.mark.parametrize("seed", SEEDS)
def test_other_rows_with_the_same_labels_are_noticed(seed, rows, rank):
    _, table = holed((rows, 12), rank, 0.8, 0.2, seed=seed)
    fitted, others = pd.DataFrame(table[: -rows // 4]), pd.DataFrame(table[-rows // 4 :])
    model = rlm.complete(fitted)
    with pytest.warns(UserWarning, match="fold_in"):
        model.fill(others)
    model.fill(fitted[:100])  # any warning here would fail the test
    model.fold_in(others).fill(others)


@pytest.mark.parametrize("rate", [0.005, 0.05])
def test_the_ones_among_purchases_are_no_outliers(rate):
    rng = np.random.default_rng(0)
    table = hide(1.0 * (rng.random((300, 60)) < rate), 0.1, rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = rlm.complete(table)
    assert not any("cauchy" in str(warning.message) for warning in caught)
    assert error_in_gaps(model, rate, table) < 0.3 * np.sqrt(rate)


@pytest.mark.filterwarnings(QUIET)
def test_each_columns_error_is_in_its_own_unit():
    rng = np.random.default_rng(0)
    truth, _ = holed((1500, 12), 2)
    units, noise = 10.0 ** rng.integers(-3, 4, 12), np.geomspace(0.05, 0.5, 12)
    whole = (truth + noise * rng.standard_normal(truth.shape)) * units
    table = hide(whole, 0.2, rng)
    model = rlm.complete(table)
    squares = np.where(np.isnan(table), (model.to_dense() - whole) ** 2, np.nan)
    np.testing.assert_allclose(model.column_rmse, np.sqrt(np.nanmean(squares, axis=0)), rtol=0.25)


def test_a_column_that_the_others_do_not_explain_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(holed((300, 10), 2, 1, 0.1)[1]).assign(luck=rng.standard_normal(300))
    with pytest.warns(UserWarning, match="'luck' is filled no better than by the column's mean"):
        rlm.complete(frame.mask(rng.random(frame.shape) < 0.2))
