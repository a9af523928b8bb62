"""`complete_series` on made-up series, whose right answers are known."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from series_samples import autoregression, rmse, sensors, with_gaps

import rlm
from rlm._series import search
from rlm._series.holdout import held_out, runs_of
from rlm._series.periods import find_periods
from rlm._series.screening import spikes_of


@pytest.fixture(scope="module")
def fitted():
    truth = sensors(1500, 10)
    table = with_gaps(truth)
    table[700:712] = np.nan
    table[900:1000, 3] = np.nan
    return rlm.complete_series(table), table, truth


def interpolated(table):
    times = np.arange(len(table))
    return np.array([np.interp(times, times[x == x], x[x == x]) for x in table.T]).T


def test_it_beats_interpolation_and_keeps_what_was_observed(fitted):
    model, table, truth = fitted
    gaps, filled = np.isnan(table), model.fill(table)
    assert model.periods == (24,)
    assert model.report.converged
    np.testing.assert_array_equal(filled[~gaps], table[~gaps])
    np.testing.assert_array_equal(filled, model.to_dense())
    assert rmse(filled, truth, gaps) < 0.5 * rmse(interpolated(table), truth, gaps)
    assert 1 / 1.3 < model.validation_rmse / rmse(filled, truth, gaps) < 1.3
    outage = slice(700, 712)
    assert rmse(filled, truth, outage) < 0.7 * rmse(interpolated(table), truth, outage)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_and_widen_in_long_gaps(fitted, level):
    model, table, truth = fitted
    gaps = np.nonzero(np.isnan(table))
    low, high = model.interval(*gaps, level)
    assert np.mean((low <= truth[gaps]) & (truth[gaps] <= high)) == pytest.approx(level, abs=0.04)
    spreads = model.std(np.arange(1500)[:, None], np.arange(10))
    assert not spreads[~np.isnan(table)].any()
    assert spreads[705].mean() > 1.2 * spreads[700].mean() > 1.2 * np.median(spreads[gaps])
    assert np.all(model.std(*gaps, noise=False) < spreads[gaps])


def test_draws_have_the_stated_spread_and_move_smoothly(fitted):
    model, table, _ = fitted
    gaps, draws = np.isnan(table), np.array(model.sample(table, 30))
    np.testing.assert_array_equal(draws[0][~gaps], table[~gaps])
    deviations = draws - model.to_dense()
    assert np.std(deviations[:, gaps] / model.std(*np.nonzero(gaps))) == pytest.approx(1, abs=0.06)
    inside = deviations[:, 920:980, 3]
    assert np.corrcoef(inside[:, 1:].ravel(), inside[:, :-1].ravel())[0, 1] > 0.4
    np.testing.assert_array_equal(model.sample(table)[0], draws[0])
    assert not np.array_equal(model.sample(table, seed=1)[0], draws[0])


def test_a_gap_in_a_random_walk_is_a_brownian_bridge():
    walks = np.random.default_rng(0).normal(size=(3000, 4)).cumsum(axis=0)
    table = with_gaps(walks, run=5)
    outages = np.arange(200, 3000, 300)[:, None] + np.arange(20)
    ends = np.r_[outages[:, 0] - 1, outages[:, -1] + 1]
    table[ends], table[outages] = walks[ends], np.nan
    model, steps = rlm.complete_series(table), np.arange(1, 21)
    assert model.periods == ()
    assert rmse(model.to_dense(), interpolated(table), outages) < 0.3
    spreads = model.std(outages[..., None], np.arange(4)).mean(axis=(0, 2))
    np.testing.assert_allclose(spreads, np.sqrt(steps * (21 - steps) / 21), rtol=0.2)
    ahead = model.forecast(20).std(np.arange(3000, 3020)[:, None], np.arange(4)).mean(axis=1)
    np.testing.assert_allclose(ahead[5:], np.sqrt(steps[5:]), rtol=0.2)


def test_forecasts_beat_yesterday_and_their_intervals_cover():
    truth = sensors(2000, 6, seed=1)
    model = rlm.complete_series(with_gaps(truth[:1200]))
    errors, naive, inside = [], [], []
    for origin in range(1200, 1976, 48):
        ahead, next_day = model.fold_in(truth[:origin]).forecast(24), truth[origin : origin + 24]
        low, high = ahead.interval(ahead.row_ids[:, None], ahead.col_ids)
        errors.append(ahead.to_dense() - next_day)
        naive.append(truth[origin - 24 : origin] - next_day)
        inside.append((low <= next_day) & (next_day <= high))
    assert np.std(errors) < 0.85 * np.std(naive)
    assert 0.84 < np.mean(inside) < 0.96


@pytest.mark.parametrize("cycles", [2, 2.05, 3])
def test_an_odd_first_cycle_does_not_derail_a_forecast(cycles):
    length = int(200 * cycles)
    truth = sensors(length + 50, 1, period=200)
    table = truth[:length].copy()
    table[:50] += 10 * np.sin(np.arange(50) * np.pi / 50)[:, None] + 5
    ahead = rlm.complete_series(table, periods=200).forecast(50).to_dense()
    assert np.abs(ahead - truth[length:]).max() < 8


def test_a_forecast_keeps_a_steady_trend():
    meter = np.random.default_rng(0).normal(2, 1, 2000).cumsum()
    rise = rlm.complete_series(meter).forecast(50).predict(2049, 0) - meter[-1]
    assert rise == pytest.approx(100, rel=0.2)


def test_a_forecast_of_a_forecast_goes_on(fitted):
    model = fitted[0]
    whole, later = model.forecast(9), model.forecast(4).forecast(5)
    assert later.row_ids.tolist() == list(range(1504, 1509))
    np.testing.assert_array_equal(later.to_dense(), whole.to_dense()[4:])
    np.testing.assert_allclose(later.std(1508, 2), whole.std(1508, 2))
    blank = np.full((5, 10), np.nan)
    np.testing.assert_array_equal(later.fill(blank), later.to_dense())
    assert np.isfinite(later.sample(blank)[0]).all()


def test_fold_in_fills_another_stretch_as_well_as_a_fit():
    truth = sensors(2400, 8, seed=2)
    table = with_gaps(truth)
    model, later = rlm.complete_series(table[:1200]), table[1200:]
    gaps, folded = np.isnan(later), model.fold_in(later)
    own = rmse(rlm.complete_series(later).to_dense(), truth[1200:], gaps)
    assert rmse(folded.fill(later), truth[1200:], gaps) < 1.05 * own
    with pytest.warns(UserWarning, match="fold_in"):
        model.fill(later)
    for length in (1, 2, 30):
        assert np.isfinite(model.fold_in(later[:length]).forecast(30).to_dense()).all()
    assert np.isfinite(model.fold_in(np.full((5, 8), np.nan)).std(2, 2))


def test_a_seed_gives_the_same_bits_on_any_threads_and_the_table_is_unchanged():
    table = with_gaps(sensors(3000, 20))
    table.flags.writeable = False
    one, two = (rlm.complete_series(table, threads=x).to_dense() for x in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(fitted, scale):
    model, table, _ = fitted
    scaled = rlm.complete_series(table * scale)
    np.testing.assert_allclose(scaled.to_dense() / scale, model.to_dense(), atol=0.05)
    assert scaled.validation_rmse / scale == pytest.approx(model.validation_rmse, rel=0.01)


def test_constant_and_empty_series_leave_the_others_alone(fitted):
    model, table, _ = fitted
    constant = np.where(np.isnan(table[:, 0]), np.nan, 7.0)
    with pytest.warns(rlm.UnderdeterminedWarning, match="1 of the series, such as 11"):
        wider = rlm.complete_series(np.c_[constant, table, np.full(1500, np.nan)])
    dense = wider.to_dense()
    np.testing.assert_allclose(dense[:, 1:-1], model.to_dense(), atol=1e-3)
    assert np.all(dense[:, 0] == 7)
    assert wider.std(705, 0) == 0 < wider.std(705, 11)
    assert np.all(wider.forecast(3).to_dense()[:, 0] == 7)


def test_a_table_of_constants_is_filled_with_them():
    model = rlm.complete_series(with_gaps(np.ones((50, 2)) * [3, -4]))
    assert np.all(model.to_dense() == [3, -4])
    assert np.all(model.forecast(2).sample(np.full((2, 2), np.nan))[0] == [3, -4])


@pytest.mark.parametrize(("rows", "value"), [(1, 1e9), (40, 9999.0), (300, 500.0), (3, 25.0)])
@pytest.mark.filterwarnings("ignore::rlm.OutlierWarning")
def test_a_stuck_sensor_does_not_spoil_the_others(rows, value):
    truth = sensors(1500, 10)
    table = with_gaps(truth)
    faulty, gaps = table.copy(), np.isnan(table[:, 1:])
    faulty[300 : 300 + rows, 0] = value
    filled, without = (rlm.complete_series(x).fill(x) for x in (faulty, table[:, 1:]))
    assert rmse(filled[:, 1:], truth[:, 1:], gaps) < 1.03 * rmse(without, truth[:, 1:], gaps)
    assert np.all(filled[300 : 300 + rows, 0] == value)


def test_a_wild_spike_is_named_and_does_not_spoil_its_own_series(fitted):
    model, table, truth = fitted
    faulty, own = table.copy(), np.isnan(table) & (np.arange(10) == 3)
    faulty[899, 3] = 1e6
    with pytest.warns(rlm.OutlierWarning, match=r"1e\+06 in 3 at 899"):
        filled = rlm.complete_series(faulty).to_dense()
    assert rmse(filled, truth, own) < 1.1 * rmse(model.to_dense(), truth, own)


def test_a_peak_that_builds_up_is_no_spike():
    outbreak = 1 + np.sin(np.arange(1000.0)) + 500 * np.exp(-((np.arange(1000) - 500) ** 2) / 200)
    assert not spikes_of(outbreak[:, None]).any()


def test_a_new_level_and_regular_peaks_are_no_spikes():
    noise = 0.1 * np.random.default_rng(0).normal(size=1000)
    shifted, peaks = noise + 5 * (np.arange(1000) >= 950), noise + 100 * (np.arange(1000) % 24 == 3)
    assert not spikes_of(np.c_[shifted, peaks]).any()
    assert spikes_of(np.where(peaks > 50, 9999, noise)[:, None]).sum() == 42


def test_fold_in_warns_of_series_that_have_changed(fitted):
    model, table, _ = fitted
    with pytest.warns(rlm.UnderdeterminedWarning, match="such as 4, behave very differently"):
        model.fold_in(table * np.where(np.arange(10) == 4, 100, 1))


@pytest.mark.parametrize("rows", [slice(500), slice(200, None)], ids=["late", "early"])
def test_a_series_that_starts_late_or_ends_early_follows_the_others(rows):
    rng = np.random.default_rng(2)
    truth = 12 + sensors(1000, 1) + 0.2 * rng.normal(size=(1000, 1)).cumsum(axis=0)
    truth = truth + 0.3 * rng.normal(size=(1000, 3))
    table = with_gaps(truth, 0.25, run=1)
    table[rows, 0] = np.nan
    table[500, 0] = truth[500, 0] if rows.stop else np.nan
    warned = pytest.warns(rlm.UnderdeterminedWarning, match="blank for over half")
    with warned if rows.start else nullcontext():
        model = rlm.complete_series(table)
    assert rmse(model.to_dense(), truth, (rows, 0)) < 0.5


def test_a_series_that_is_absent_from_the_searched_window_is_still_learnt(monkeypatch):
    monkeypatch.setattr(search, "SEARCH", search.SEARCH._replace(most_cells=8000))
    truth = sensors(2400, 8)
    table = with_gaps(truth, 0.05, run=2)
    table[:1100, 0] = table[1100::3, 1:] = np.nan
    assert search.window_of(np.isnan(table), (24,)).stop <= 1100
    filled = rlm.complete_series(table).to_dense()
    assert rmse(filled, truth, (slice(1100), 0)) < 0.5 * truth[:, 0].std()


def test_a_series_with_no_two_neighbours_gets_a_warning():
    table = sensors(500, 2)
    table[1::2, 1] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="such as 1, are never observed in two"):
        rlm.complete_series(table)


def test_sparse_counts_keep_their_mean():
    counts = np.random.default_rng(0).poisson(0.3, (1000, 2)).astype(float)
    counts[500:600] = np.nan
    assert rlm.complete_series(counts).to_dense()[500:600].mean() == pytest.approx(0.3, abs=0.08)


def test_counts_get_no_negative_fill_draw_or_bound():
    counts = np.random.default_rng(0).poisson(np.exp(sensors(1000, 5) - 1)).astype(float)
    table = with_gaps(counts, run=8)
    model = rlm.complete_series(table)
    ahead = model.forecast(50)
    assert model.to_dense().min() == 0 == model.sample(table)[0].min()
    assert model.interval(*np.nonzero(np.isnan(table)))[0].min() == 0
    assert ahead.to_dense().min() >= 0 <= ahead.interval(ahead.row_ids, 0)[0].min()


def test_a_single_series_may_be_a_vector():
    truth = sensors(1000, 1)[:, 0]
    series = with_gaps(truth[:, None], run=6)[:, 0]
    model = rlm.complete_series(series.tolist())
    filled, gaps = model.fill(series), np.isnan(series)
    assert (filled.shape, model.shape, model.rank) == ((1000,), (1000, 1), 0)
    assert rmse(filled, truth, gaps) < rmse(interpolated(series[:, None])[:, 0], truth, gaps)
    assert model.fill(np.ma.masked_invalid(series)).tolist() == filled.tolist()


@pytest.mark.parametrize(
    "exact",
    [
        lambda t: np.c_[3 * t + 1, 5 - t],
        lambda t: np.c_[np.sin(t / 7), np.cos(t / 7), np.sin(t / 7)],
        lambda t: np.c_[t % 12, t % 12 > 5, -(t % 12)],
    ],
    ids=["lines", "waves", "cycles"],
)
def test_series_without_noise_are_filled_almost_exactly(exact):
    truth = exact(np.arange(800.0))
    model = rlm.complete_series(with_gaps(truth, run=4))
    assert np.all(np.std(model.to_dense() - truth, axis=0) < 0.02 * truth.std(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("length", "noise"), [(600, 0.3), (40, 0.3), (600, 0.0)])
def test_it_is_as_good_as_complete_where_the_order_says_nothing(length, noise):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(length, 3)) @ rng.normal(size=(3, 30))
    table = with_gaps(signal + noise * rng.normal(size=signal.shape), run=1)
    gaps, model = np.isnan(table), rlm.complete_series(table)
    rival = rmse(rlm.complete(table).to_dense(), signal, gaps)
    assert rmse(model.to_dense(), signal, gaps) < 1.05 * rival + 1e-6
    assert rmse(model.fold_in(table).to_dense(), signal, gaps) < 1.1 * rival + 1e-6
    assert model.periods == ()


@settings(max_examples=8)
@given(st.integers(3, 40), st.integers(1, 2), st.floats(0, 0.9), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::rlm.UnderdeterminedWarning")
def test_any_small_table_gets_finite_answers(length, width, share, seed):
    rng = np.random.default_rng(seed)
    table = rng.standard_t(2, (length, width)).cumsum(axis=0).round()
    table[1:][rng.random((length - 1, width)) < share] = np.nan
    model = rlm.complete_series(table)
    ahead = model.forecast(5)
    assert np.isfinite([model.to_dense(), model.sample(table)[0]]).all()
    assert np.isfinite(ahead.interval(ahead.row_ids, 0)).all()


@pytest.mark.parametrize(
    ("periods", "length"), [((7,), 200), ((12,), 84), ((24, 168), 3000), ((100,), 500), ((), 2000)]
)
@pytest.mark.parametrize("seed", range(3))
def test_periods_are_found_under_a_trend(periods, length, seed):
    rng = np.random.default_rng(seed)
    table = autoregression(length, 4, 0.7, rng) + np.arange(length)[:, None] / 20
    for period in periods:
        table += np.resize(rng.normal(size=(period, 4)), table.shape) * 1.5
    assert find_periods(with_gaps(table, run=2), ()) == periods


@pytest.mark.parametrize("slope", [0.0, 0.9, 1.0])
def test_noise_has_no_period(slope):
    rng = np.random.default_rng(0)
    sizes = [(30, 20), (200, 1), (1000, 5), (5000, 2)] * 5
    tables = (autoregression(*x, slope, rng) + autoregression(x[0], 1, slope, rng) for x in sizes)
    assert not any(find_periods(with_gaps(x), ()) for x in tables)


def test_held_out_gaps_are_shaped_like_the_real_ones():
    is_gap = np.zeros((2000, 10), bool)
    is_gap[100::400, 3], is_gap[-50:, 0] = True, True
    for start in range(200, 2000, 400):
        is_gap[start : start + 6] = True
    hidden = held_out(is_gap, np.random.default_rng(0))
    assert not (hidden & is_gap).any()
    assert 0.05 < hidden.mean() < 0.11
    assert {1, 6, 50} <= set(runs_of(hidden).lengths.tolist())
    assert hidden.all(axis=1).sum() > 50
    assert hidden[-1].sum() > 1


def test_given_choices_are_kept(fitted):
    model = rlm.complete_series(fitted[1], 3, periods=[12, 48])
    assert (model.rank, model.periods) == (3, (12, 48))
    alone = rlm.complete_series(fitted[1], 0, periods=[])
    assert (alone.rank, alone.periods) == (0, ())


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_time": 0}, "max_time"),
        ({"max_iter": 0}, "max_iter"),
        ({"max_iter": 3}, "max_iter"),
        ({"callback": lambda record: record.cost > 0}, "callback"),
    ],
)
def test_a_limit_gives_a_rough_fill_and_a_warning(fitted, limit, status):
    _, table, truth = fitted
    with pytest.warns(rlm.ConvergenceWarning):
        model = rlm.complete_series(table, **limit)
    gaps = np.isnan(table)
    assert model.report.status == status
    assert rmse(model.to_dense(), truth, gaps) < rmse(interpolated(table), truth, gaps)
    assert model.std(705, 0) > 0


@pytest.mark.parametrize(
    ("table", "options", "error", "message"),
    [
        (np.ones((2, 5)), {}, ValueError, "at least 3"),
        (np.ones((0, 5)), {}, ValueError, "empty"),
        (np.ones((4, 4, 4)), {}, ValueError, "a row for each time"),
        (np.full((9, 2), np.nan), {}, ValueError, "no observed value"),
        ([1, 2, np.inf, 4], {}, ValueError, "infinite value at row 2"),
        ([["a"] * 2] * 4, {}, TypeError, "text"),
        (np.eye(9), {"rank": 10}, ValueError, "at most 9"),
        (np.eye(9), {"rank": -1}, ValueError, "at least 0"),
        (np.eye(9), {"periods": 1}, ValueError, "at least 2 rows"),
        (np.eye(9), {"periods": 5}, ValueError, "one and a half cycles"),
        (np.eye(9), {"periods": 2.5}, TypeError, "whole number"),
        (np.eye(9), {"periods": "1D"}, ValueError, "no times"),
        (np.eye(9), {"periods": "daily"}, ValueError, "the units are"),
    ],
)
def test_bad_input_is_refused(table, options, error, message):
    with pytest.raises(error, match=message):
        rlm.complete_series(table, **options)


def test_bad_uses_of_a_model_are_refused(fitted):
    model, table, _ = fitted
    with pytest.raises(ValueError, match="steps must be at least 1"):
        model.forecast(0)
    with pytest.raises(ValueError, match="ask for fewer"):
        model.forecast(10**12)
    with pytest.raises(ValueError, match="10 columns"):
        model.fold_in(table[:, :4])
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.interval(0, 0, 90)
    with pytest.raises(ValueError, match="no time 0; use forecast"):
        model.forecast(3).predict(0, 0)
