"""Cases in which a posterior could be confidently wrong: its chains, its model, its categories."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUIET

import rlm


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def hide(whole, share, rng):
    return np.where(rng.random(np.shape(whole)) < share, np.nan, whole)


def test_every_seed_finds_the_same_effect_of_the_tax(data):
    lines = pd.read_csv(data / "panels" / "prop99.csv", sep=";")
    sales = lines.pivot(index="Year", columns="State", values="PacksPerCapita")
    years, holed = sales.index[sales.index >= 1989], sales.copy()
    holed.loc[years, "California"] = np.nan
    effects, lows, highs = [], [], []
    for seed in range(6):
        result = rlm.posterior(holed, seed=seed)
        assert (result.report.starts, result.report.r_hat < 1.1) == (4, True)
        effects.append(np.mean(sales.California[years] - result.predict(years, "California")))
        low, high = result.interval(years, "California")
        lows.append(low), highs.append(high)
    assert np.ptp(effects) < 5
    assert (np.max(lows, axis=0) < np.min(highs, axis=0)).all()


def test_chains_that_disagree_have_not_converged():
    """Two groups of rows share one column alone, so the cells between them are hardly known."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 80)) + 0.01 * rng.normal(size=(200, 80))
    table[:100, 41:] = table[100:, :40] = np.nan
    with pytest.warns(rlm.ConvergenceWarning, match="chains disagree"):
        report = rlm.posterior(table, draws=100).report
    assert (report.converged, report.r_hat > 1.1) == (False, True)


def test_a_product_of_skewed_factors_gets_the_factor_model():
    rng = np.random.default_rng(0)
    truth = rng.lognormal(size=(300, 3)) @ rng.lognormal(size=(3, 30))
    table = hide(truth + 0.01 * rng.normal(size=truth.shape), 0.3, rng)
    errors = [
        rms((fit(table).to_dense() - truth)[np.isnan(table)])
        for fit in (rlm.posterior, rlm.complete)
    ]
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.filterwarnings(QUIET)
def test_the_gaps_of_giant_rows_are_not_flattened():
    """As in a table of countries, where one is far larger than the rest."""
    rng = np.random.default_rng(0)
    sizes = np.r_[300, rng.lognormal(size=149)][:, None]
    truth = sizes * (1 + 0.1 * rng.normal(size=(150, 6)))
    table = hide(truth, 0.15, rng)
    table[0] = np.r_[np.nan, truth[0, 1:]]
    assert rlm.posterior(table, draws=100).predict(0, 0) == pytest.approx(300, rel=0.25)


@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
def test_columns_that_others_determine_keep_the_noise_that_float32_can_tell():
    """Their noise would otherwise fall without end, until the chain overflowed."""
    rng = np.random.default_rng(0)
    free = rng.normal(size=(2000, 18))
    table = hide(np.c_[free, free[:, :4]] * np.arange(1, 23) ** 2, 0.2, rng)
    belief = rlm.posterior(table, 20, draws=400, chains=1)._belief
    assert belief.cols.dtype == np.float32
    assert 1e-5 < belief.noise * belief.col_noise.min() < 1e-4


def test_the_order_of_the_rows_does_not_pick_the_model():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4000, 1)) + 0.7 * rng.normal(size=(4000, 4))
    table = np.c_[z[:, 0], np.exp(z[:, 1]), z[:, 2] > 0, z[:, 3]]
    table[:2000, 3] = np.nan
    forwards, backwards = rlm.posterior(table), rlm.posterior(table[::-1])
    assert repr(forwards).splitlines()[0] == repr(backwards).splitlines()[0]
    assert rms(forwards.fill(table)[:2000, 3] - backwards.fill(table[::-1])[:1999:-1, 3]) < 0.05


def test_each_site_has_its_own_level():
    rng = np.random.default_rng(0)
    sites = rng.integers(20, size=600)
    values = rng.normal(size=20)[sites] + 0.2 * rng.normal(size=600)
    frame = pd.DataFrame({"site": [f"s{x}" for x in sites], "y": hide(values, 0.2, rng)})
    assert rms((rlm.posterior(frame).fill(frame).y - values)[frame.y.isna()]) < 0.225


@pytest.mark.parametrize("as_text", [True, False])
def test_a_groups_effect_is_not_shrunk(as_text):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=2000)
    values = 2 * group + rng.normal(size=2000)
    labels = np.array(["a", "b"])[group] if as_text else group
    frame = pd.DataFrame({"group": labels, "y": hide(values, 0.4, rng)})
    draws, gaps = np.mean([x.y for x in rlm.posterior(frame).sample(frame, 20)], 0), frame.y.isna()
    effect = draws[gaps & (group == 1)].mean() - draws[gaps & (group == 0)].mean()
    assert effect == pytest.approx(np.diff(frame.y.groupby(group).mean())[0], rel=0.04)


@pytest.mark.parametrize("others", [0, 3])
def test_towns_stay_in_their_countries(others):
    rng = np.random.default_rng(0)
    countries = {"Ulm": "DE", "Bonn": "DE", "Aix": "FR", "Lyon": "FR", "Rye": "UK"}
    towns = pd.Series(rng.choice(list(countries), 600))
    frame = pd.DataFrame(rng.normal(size=(600, others)) ** 3).add_prefix("x")
    frame = frame.assign(town=towns.mask(rng.random(600) < 0.3), country=towns.map(countries))
    draws = pd.concat([x[frame.town.isna()] for x in rlm.posterior(frame).sample(frame, 20)])
    assert np.mean(draws.town.map(countries) != draws.country) < 0.03


def test_a_spike_at_zero_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    amounts = np.exp(x / 2 + rng.normal(size=1000)) * (rng.random(1000) > 0.25)
    table = np.c_[x, hide(amounts, 0.3, rng)]
    gaps = np.isnan(table[:, 1])
    draws = np.array(rlm.posterior(table).sample(table, 20))[:, gaps, 1]
    assert np.mean(draws == 0) == pytest.approx(np.mean(amounts[~gaps] == 0), abs=0.03)
    assert draws.min() == 0


@pytest.mark.parametrize("width", [4, 30])
def test_positive_values_stay_positive(width):
    rng = np.random.default_rng(0)
    table = hide(np.exp(rng.normal(size=(150, 1)) + 0.5 * rng.normal(size=(150, width))), 0.3, rng)
    assert np.min(rlm.posterior(table).sample(table, 50)) > 0


def test_a_curve_is_followed():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    table = np.c_[x, hide(x**2 + 0.3 * rng.normal(size=600), 0.2, rng)]
    assert rms((rlm.posterior(table).fill(table)[:, 1] - x**2)[np.isnan(table[:, 1])]) < 0.25


@pytest.mark.filterwarnings(QUIET)
def test_the_factor_model_gives_values_that_the_columns_hold():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 300, (30, 2)) @ rng.integers(1, 90, (2, 25))
    frame = pd.DataFrame(hide(counts, 0.3, rng)).astype("Int64")
    result = rlm.posterior(frame)
    assert "factors" in repr(result)
    assert (result.sample(frame)[0].dtypes == "Int64").all()
    assert_allclose(result.fill(frame).to_numpy(float), counts)
