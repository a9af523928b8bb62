"""Kinds of data on which the call without options could go wrong in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array
from support import QUIET, holed

import rlm
from rlm.sklearn import LowRankImputer

SEEDS = range(3)
TABLES = "penguins", "airquality", "auto", "concrete"


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def error(filled, truth, table):
    """On the hidden cells, in units of each column's standard deviation."""
    return rms(((filled - truth) / np.nanstd(truth, axis=0))[np.isnan(table)])


def planted(shape, rank, noise, hidden, seed):
    """A noisy matrix, and a copy with cells hidden."""
    _, whole = holed(shape, rank, 1, noise, seed=seed)
    return whole, hide(whole, hidden, seed + 100)


def hide(whole, share, seed):
    return np.where(np.random.default_rng(seed).random(whole.shape) < share, np.nan, whole)


def numeric(data, name):
    return pd.read_csv(data / "tables" / f"{name}.csv").select_dtypes("number").to_numpy(float)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", TABLES)
def test_a_columns_unit_and_origin_do_not_matter(data, name):
    table = hide(truth := numeric(data, name), 0.2, 0)
    filled, rng = rlm.complete(table).fill(table), np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, table.shape[1])
    origins = units * rng.uniform(-1e6, 1e6, table.shape[1])
    moved = rlm.complete(units * table + origins).fill(units * table + origins)
    assert error((moved - origins) / units, filled, table) < 1e-3
    assert error(filled, truth, table) < 0.95 * error(np.nanmean(table, axis=0), truth, table)
    imputed = LowRankImputer().fit_transform(table)
    assert error(filled, truth, table) < 1.02 * error(imputed, truth, table)


@pytest.mark.parametrize("name", TABLES)
def test_an_empty_row_gets_the_column_means(data, name):
    table = hide(numeric(data, name), 0.2, 1)
    table[5] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="no entries in"):
        filled = rlm.complete(table).fill(table)
    assert np.abs((filled[5] - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)).max() < 0.1


def test_an_empty_column_leaves_the_others_alone():
    truth, table = planted((200, 8), 2, 0.3, 0.2, 0)
    truth, table = truth + 1000, table + 1000
    wider = np.c_[table, np.full(200, np.nan)]
    with pytest.warns(rlm.UnderdeterminedWarning, match="1 column"):
        filled = rlm.complete(wider).fill(wider)
    assert np.abs(filled[:, 8] - 1000).max() < 5
    assert error(filled[:, :8], truth, table) < 1.01 * error(
        rlm.complete(table).fill(table), truth, table
    )


@pytest.mark.parametrize("shape", [(200, 8), (120, 100)])
@pytest.mark.parametrize("value", [2024, 0, -1e-9])
def test_a_constant_column_is_kept_and_harms_no_other(shape, value, tmp_path):
    truth, table = planted(shape, 2, 0.3, 0.2, 0)
    table[:, -1] = np.where(np.isnan(table[:, -1]), np.nan, value)
    rlm.complete(table).save(tmp_path / "m")
    model, others = rlm.load(tmp_path / "m"), table[:, :-1]
    filled, without = model.fill(table), rlm.complete(others).fill(others)
    assert np.abs(filled[:, -1] - value).max() < 1e-200
    assert error(filled[:, :-1], truth[:, :-1], others) < 1.02 * error(
        without, truth[:, :-1], others
    )
    table[:, -1] = 7
    np.testing.assert_allclose(model.fold_in(table).to_dense(), model.to_dense(), atol=0.02)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("shape", "hidden"), [((1000, 50), 0.85), ((1000, 200), 0.9), ((40, 300), 0.2)]
)
@pytest.mark.parametrize("seed", SEEDS)
def test_columns_in_many_units(shape, hidden, seed):
    truth, table = planted(shape, 3, 0.3, hidden, seed)
    units = np.geomspace(1, 1e4, shape[1])
    equal = error(rlm.complete(table, standardize=False).fill(table), truth, table)
    assert (
        error(rlm.complete(units * table).fill(units * table) / units, truth, table) < 1.15 * equal
    )


def test_a_column_of_years_in_a_wide_table():
    truth, table = planted((150, 120), 3, 0.3, 0.5, 0)
    origins = 2024.0 * (np.arange(120) == 7)
    filled = rlm.complete(table + origins).fill(table + origins) - origins
    assert error(filled, truth, table) < 1.03 * error(rlm.complete(table).fill(table), truth, table)


def interrupt(record):
    raise KeyboardInterrupt


@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_limit_returns_the_best_predictor_so_far(seed):
    truth, table = holed((300, 100), 4, 0.15, 1.0, seed=seed)
    full, mean = rms(rlm.complete(table).to_dense() - truth), rms(np.nanmean(table) - truth)
    limits = [{"max_iter": x} for x in (0, 1, 5, 30, 100)]
    for limit in [*limits, {"callback": interrupt}, {"callback": lambda record: True}]:
        assert rms(rlm.complete(table, **limit).to_dense() - truth) < 1.02 * full
    for seconds in (0, 0.003, 0.01, 0.03):
        assert rms(rlm.complete(table, max_time=seconds).to_dense() - truth) < 1.07 * mean


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", SEEDS)
def test_one_poor_rating_earns_no_recommendation(seed):
    rng, people, films, new = np.random.default_rng(seed), 700, 1000, 1500
    taste = 0.3 * rng.normal(size=(people, 4)) @ rng.normal(size=(4, films))
    stars = 3.5 + taste + rng.normal(0, 0.4, (people, 1)) + rng.normal(0, 0.45, films)
    stars = (stars + rng.normal(0, 0.75, stars.shape)).round().clip(1, 5)
    chances = 0.03 * rng.lognormal(0, 1, (people, 1)) * rng.lognormal(0, 1.5, films)
    rows, cols = np.nonzero(rng.random(stars.shape) < chances)
    lone = rng.integers(1, 6, new)
    cells = np.r_[rows, rng.integers(people, size=new)], np.r_[cols, films + np.arange(new)]
    ratings = coo_array((np.r_[stars[rows, cols], lone], cells))
    picks, scores = rlm.complete(ratings).top(np.arange(people), 5, exclude=ratings)
    assert np.isin(picks, films + np.flatnonzero(lone <= 2)).mean() < 0.005
    assert scores.max() < 7


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", range(6))
def test_heavy_tailed_counts(seed):
    counts = np.ceil(np.exp(1 + 0.8 * planted((400, 160), 2, 1, 0, seed)[0]))
    table = hide(counts, 0.9, seed)
    with pytest.warns(UserWarning, match="logarithms"):
        model = rlm.complete(table)
    gaps = np.isnan(table)
    assert rms((model.to_dense() - counts)[gaps]) < 1.02 * rms((np.nanmean(table) - counts)[gaps])
    assert model.report.iterations + model.report.als_steps < 100


@pytest.mark.parametrize("value", [1.0, 0.0, 0.1])
@pytest.mark.parametrize("shape", [(300, 200), (400, 10)])
def test_equal_values_say_nothing(shape, value):
    rows, cols = np.nonzero(np.random.default_rng(0).random(shape) < 0.7)
    with pytest.warns(rlm.UnderdeterminedWarning, match="values are equal"):
        model = rlm.complete((rows, cols, np.full(len(rows), value)))
    assert (model.to_dense() == value).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_far_more_columns_than_rows(seed):
    truth, table = planted((10, 1000), 2, 0.4, 0.2, seed)
    gaps = np.isnan(table)
    errors = [
        rms((filled - truth)[gaps])
        for filled in (rlm.complete(table).fill(table), LowRankImputer().fit_transform(table))
    ]
    assert max(errors) < 0.55
    assert errors[1] < 1.01 * errors[0]


def test_shrinkage_does_not_bias_a_treated_block():
    biases = []
    for rng in map(np.random.default_rng, range(10)):
        loadings = rng.normal(size=(60, 2)) + 1.5 * (np.arange(60) < 8)[:, None]
        truth = loadings @ [np.linspace(0, 4, 40), rng.normal(size=40)]
        truth += 10 + 2 * rng.normal(size=(60, 1)) + rng.normal(size=40)
        table = truth + rng.normal(size=truth.shape)
        table[:8, -14:] = np.nan
        with pytest.warns(rlm.UnderdeterminedWarning, match="block, in 8 of the rows and 14 of"):
            biases.append(np.mean((rlm.complete(table).to_dense() - truth)[:8, -14:]))
    assert abs(np.mean(biases)) < 0.5


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_validation_follows_gaps_that_come_in_blocks(seed, turned):
    """Each sensor drifts within a day, which only that day's readings can show."""
    rng = np.random.default_rng(seed)
    days = np.kron(rng.normal(size=(150, 10)), np.ones(12))
    truth = holed(days.shape, 2, seed=seed)[0] + days + 0.2 * rng.normal(size=days.shape)
    gaps = np.kron(rng.random((150, 10)) < 0.15, np.ones(12)) > 0
    truth, gaps = (truth.T, gaps.T) if turned else (truth, gaps)
    model = rlm.complete(np.where(gaps, np.nan, truth))
    assert 1 / 1.3 < model.validation_rmse / rms((model.to_dense() - truth)[gaps]) < 1.3


@pytest.mark.parametrize("span", [1, 108])
def test_hangzhou(data, span):
    counts = np.load(data / "panels" / "hangzhou.npz")["counts"].reshape(80, 2700)
    truth = np.where(counts > 0, counts, np.nan)
    gaps = np.repeat(np.random.default_rng(0).random((80, 2700 // span)) < 0.2, span, axis=1)
    model = rlm.complete(np.where(gaps, np.nan, truth))
    assert (true := rms((model.to_dense() - truth)[gaps])) <= 45
    assert 1 / 1.5 < model.validation_rmse / true < 1.5


@pytest.mark.parametrize("treated", [1, 8])
def test_a_few_states_later_years_come_with_a_warning(data, treated):
    truth = np.loadtxt(
        data / "panels" / "smoking.csv", delimiter=",", skiprows=1, usecols=range(1, 32)
    )
    for rng in map(np.random.default_rng, range(5)):
        table = truth.copy()
        table[rng.choice(38, treated, replace=False), 16:] = np.nan
        with pytest.warns(rlm.UnderdeterminedWarning, match="validation_rmse may be far"):
            rlm.complete(table)


@pytest.mark.parametrize("shape", [(30, 20), (200, 6), (20, 300), (150, 100)])
@pytest.mark.parametrize("hidden", [0.002, 0.02, 0.3])
def test_scattered_gaps_come_with_no_warning(shape, hidden):
    with warnings.catch_warnings(action="error"):
        for seed in range(5):
            assert rlm.complete(planted(shape, 2, 0.5, hidden, seed)[1]).report.converged


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("shape", [(20, 8), (6, 40), (50, 50), (200, 100)])
@pytest.mark.parametrize(("unit", "origin"), [(1e-4, 0), (1e4, 5e4), (1e8, 1.7e12), (1, 1e9)])
@pytest.mark.parametrize("seed", SEEDS)
def test_one_odd_column_in_a_table_of_any_shape(shape, unit, origin, seed):
    truth, table = planted(shape, 3, 0.3, 0.2, seed)
    expected = error(rlm.complete(table, standardize=True).fill(table), truth, table)
    units, origins = np.ones(shape[1]), np.zeros(shape[1])
    units[0], origins[0] = unit, origin
    model = rlm.complete(units * table + origins)
    assert model.report.status == "stationary"
    assert error((model.to_dense() - origins) / units, truth, table) < 1.1 * expected


@pytest.mark.parametrize(("noise", "mean"), [(0.3, 1e11), (1e-5, 0)])
def test_noise_is_not_called_an_exact_fit(noise, mean):
    truth, table = holed((150, 80), 3, 0.45, noise)
    model = rlm.complete(table + mean)
    assert model.report.status == "stationary"
    assert rms(model.to_dense() - mean - truth) < 0.5 * noise


@pytest.mark.parametrize(
    "given", [{"ridge": 0}, {"ridge": 1}, {"ridge": 30}, {"bias_ridge": 300}, {"rank": 1}], ids=str
)
def test_validation_describes_the_model_that_was_asked_for(given):
    whole = holed((150, 80), 3, 1, 0.3, offsets=1)[1]
    model = rlm.complete(table := hide(whole, 0.5, 1), **given)
    true = rms((model.to_dense() - whole)[np.isnan(table)])
    assert model.validation_rmse == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("heavy", [np.s_[0], np.s_[:, 0], np.s_[:3, :3]], ids=str)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_few_heavy_weights_do_not_hide_the_rest(heavy, seed):
    truth, table = holed((150, 80), 3, 0.5, 0.3, seed=seed)
    weights = np.ones(table.shape)
    weights[heavy] = 1000
    assert rms(rlm.complete(table, weights=weights).to_dense() - truth) < 0.4


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_rounded_table_is_not_taken_for_offsets_and_noise(seed):
    rng = np.random.default_rng(seed)
    truth = np.outer(rng.uniform(2, 9, 12), rng.uniform(3, 9, 5))
    table = np.where(np.arange(60).reshape(12, 5) % 7, truth.round(1), np.nan)
    assert np.abs(rlm.complete(table).to_dense() - truth).max() < 0.5
