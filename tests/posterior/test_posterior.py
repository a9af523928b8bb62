"""`rlm.posterior` on matrices: accuracy, honest intervals, features, control, and its files."""

import pickle
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import rlm

FILES = Path(__file__).parents[1] / "files"


def planted(seed=0, shape=(200, 120), noise=0.5, seen=0.25):
    rng = np.random.default_rng(seed)
    truth = 3 + rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    values = truth + noise * rng.normal(size=shape)
    return truth, values, np.where(rng.random(shape) < seen, values, np.nan)


TRUTH, VALUES, TABLE = planted()
GAPS = np.nonzero(np.isnan(TABLE))
RESULT = rlm.posterior(TABLE)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def share_inside(ends, values):
    return np.mean((ends[0] <= values) & (values <= ends[1]))


@pytest.mark.parametrize("shape", [(200, 120), (300, 30), (30, 300)])
def test_accuracy_and_both_kinds_of_interval(shape):
    truth, values, table = planted(1, shape, seen=0.5)
    result, gaps = rlm.posterior(table), np.nonzero(np.isnan(table))
    assert rms((result.to_dense() - truth)[gaps]) < 1.05 * rms(
        (rlm.complete(table).to_dense() - truth)[gaps]
    )
    assert 0.88 < share_inside(result.interval(*gaps), values[gaps]) < 0.93
    assert 0.47 < share_inside(result.interval(*gaps, 0.5), values[gaps]) < 0.54
    assert 0.85 < share_inside(result.interval(*gaps, noise=False), truth[gaps]) < 0.96


def test_samples_have_the_stated_mean_and_spread():
    draws = np.array(RESULT.sample(TABLE, 60))
    assert_array_equal(draws[7][~np.isnan(TABLE)], TABLE[~np.isnan(TABLE)])
    scores = (draws[:, *GAPS] - RESULT.predict(*GAPS)) / RESULT.std(*GAPS)
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.02)
    assert_array_equal(RESULT.sample(TABLE, 2, seed=3), RESULT.sample(TABLE, 2, seed=3))


def test_it_predicts_and_ranks_as_a_model_does():
    dense = RESULT.to_dense()
    assert_allclose(RESULT.fill(TABLE)[GAPS], dense[GAPS])
    assert_array_equal(RESULT.top(4, 3)[0], np.argsort(-dense[4])[:3])
    assert_allclose(RESULT.to_dense(clip=(1, 5)), dense.clip(1, 5))


def test_new_rows_are_as_good_and_as_honest_as_fitted_ones():
    new, gaps = rlm.posterior(TABLE[:150]).fold_in(TABLE[150:]), np.nonzero(np.isnan(TABLE[150:]))
    assert rms(new.to_dense() - TRUTH[150:]) < 1.2 * rms((RESULT.to_dense() - TRUTH)[150:])
    assert 0.87 < share_inside(new.interval(*gaps), VALUES[150:][gaps]) < 0.93


def test_an_empty_or_unseen_line_is_unsure():
    frame = pd.DataFrame(np.vstack([TABLE, np.full(120, np.nan)])).rename(index=str)
    result, cols = rlm.posterior(frame), np.arange(120)
    with pytest.warns(rlm.UnseenIdWarning):
        unseen = result.std("nobody", cols, noise=False)
    for spreads in (result.std("200", cols, noise=False), unseen):
        assert np.median(spreads / TRUTH.std(axis=0)) == pytest.approx(1, abs=0.25)


def test_exact_data_is_recovered():
    truth, _, table = planted(2, noise=0)
    result = rlm.posterior(table)
    assert rms(result.to_dense() - truth) < 1e-3
    assert result.std(0, 0) < 1e-2


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(scale):
    result = rlm.posterior(scale * TABLE)
    assert rms(result.to_dense() / scale - RESULT.to_dense()) < 0.08
    assert np.mean(result.std(*GAPS)) / scale == pytest.approx(np.mean(RESULT.std(*GAPS)), rel=0.02)


def test_weights_are_precisions():
    rng = np.random.default_rng(0)
    weights = np.where(rng.random(TABLE.shape) < 0.5, 100.0, 1)
    table = TABLE - VALUES + TRUTH + rng.normal(size=TABLE.shape) / np.sqrt(weights)
    errors = [rms(rlm.posterior(table, weights=x).to_dense() - TRUTH) for x in (weights, None)]
    assert errors[0] < 0.4 * errors[1]


def test_every_form_of_data_gives_the_same_draws():
    rows, cols = np.nonzero(~np.isnan(TABLE))
    listed = rows, cols, TABLE[rows, cols]
    for data in (
        listed,
        sp.csr_array((listed[2], listed[:2])),
        rlm.Entries(*listed),
        pd.DataFrame(TABLE),
    ):
        assert_array_equal(rlm.posterior(data).to_dense(), RESULT.to_dense())
    twice = tuple(np.tile(x, 2) for x in listed)
    with pytest.raises(ValueError, match="is repeated"):
        rlm.posterior(twice)
    assert_allclose(rlm.posterior(twice, duplicates="last").to_dense(), RESULT.to_dense())


@pytest.mark.parametrize(
    "table", [planted(3, (1500, 400))[2], np.exp(planted(3, (3000, 12), seen=0.8)[2] / 3)]
)
def test_threads_change_no_bit(table):
    one, two = (rlm.posterior(table, draws=120, threads=x) for x in (1, 2))
    assert_array_equal(one.to_dense(), two.to_dense())
    assert_array_equal(one.std(5, np.arange(9)), two.std(5, np.arange(9)))


def with_features(seed=0):
    rng = np.random.default_rng(seed)
    features, groups = rng.normal(size=(200, 4)), rng.integers(3, size=200)
    right = (
        features @ rng.normal(size=(4, 3)) / 2
        + rng.normal(size=(3, 3))[groups]
        + 0.2 * rng.normal(size=(200, 3))
    )
    truth = rng.normal(size=(300, 3)) @ right.T
    table = np.where(
        rng.random(truth.shape) < 0.2, truth + 0.5 * rng.normal(size=truth.shape), np.nan
    )
    table[:, :20] = np.nan
    return (
        truth,
        table,
        pd.DataFrame(features).add_prefix("x").assign(kind=np.array([*"abc"])[groups]),
    )


@pytest.mark.parametrize("form", ["frame", "array", "sparse", "many"])
def test_features_predict_columns_without_entries(form):
    truth, table, frame = with_features()
    numbers = pd.get_dummies(frame).to_numpy(float)
    wide = numbers @ np.random.default_rng(0).normal(size=(7, 400))
    features = {
        "frame": frame[::-1],
        "array": numbers,
        "sparse": sp.csr_array(numbers),
        "many": wide,
    }[form]
    result = rlm.posterior(table, col_features=features)
    assert rms((result.to_dense() - truth)[:, :20]) < 0.35 * rms(truth[:, :20])
    assert (
        0.8
        < share_inside(result.interval(*np.indices((300, 20)), noise=False), truth[:, :20])
        < 0.97
    )


def test_useless_features_cost_little():
    rng = np.random.default_rng(0)
    result = rlm.posterior(
        TABLE, row_features=rng.normal(size=(200, 10)), col_features=rng.normal(size=(120, 10))
    )
    assert rms(result.predict(*GAPS) - VALUES[GAPS]) < 1.005 * rms(
        RESULT.predict(*GAPS) - VALUES[GAPS]
    )


def test_ids_with_features_alone_are_lines_and_fold_in(tmp_path):
    truth, table, features = with_features()
    frame, features = pd.DataFrame(table.T).rename(index=str), features.rename(index=str)
    features.loc["50", ["x0", "kind"]] = np.nan
    rlm.posterior(frame[20:], row_features=features[10:]).save(tmp_path / "p.rlm")
    result = rlm.load(tmp_path / "p.rlm")
    assert result.row_ids[-10:].tolist() == features.index[10:20].tolist()
    assert rms(result.to_dense()[-10:] - truth.T[10:20]) < 0.4 * rms(truth)
    for data in (None, frame[:10]):
        assert rms(
            result.fold_in(data, row_features=features[:10]).to_dense() - truth.T[:10]
        ) < 0.4 * rms(truth)


def test_too_few_draws_are_not_converged():
    with pytest.warns(rlm.ConvergenceWarning, match="Raise draws"):
        report = rlm.posterior(TABLE, draws=20).report
    assert (report.converged, report.iterations, report.effective_draws <= 20) == (False, 20, True)
    assert RESULT.report.converged
    assert RESULT.report.effective_draws >= 100


@pytest.mark.parametrize("table", [TABLE, VALUES[:, :4]])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_time": 0}, "max_time"),
        ({"callback": lambda _: True}, "callback"),
        ({"callback": lambda _: signal.raise_signal(signal.SIGINT)}, "interrupted"),
    ],
)
def test_it_stops_cleanly(table, options, status):
    with pytest.warns(rlm.ConvergenceWarning, match="Stopped"):
        result = rlm.posterior(table, **options)
    assert (result.report.status, result.report.iterations < 5) == (status, True)
    assert np.isfinite(result.interval(0, 0)).all()


def test_progress(capsys):
    rlm.posterior(TABLE, progress=True)
    assert "sampling, draw" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_draws():
    peaks, table = [], planted(0, (700, 400), seen=0.1)[2]
    for draws in (110, 330):
        tracemalloc.start()
        rlm.posterior(table, draws=draws, chains=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_it_is_saved_and_pickled_whole(tmp_path):
    RESULT.save(tmp_path / "p.rlm")
    for copy in (rlm.load(tmp_path / "p.rlm"), pickle.loads(pickle.dumps(RESULT))):
        assert (copy.report, repr(copy)) == (RESULT.report, repr(RESULT))
        assert_array_equal(copy.interval(*GAPS), RESULT.interval(*GAPS))
        assert_array_equal(copy.sample(TABLE), RESULT.sample(TABLE))
        assert_array_equal(copy.fold_in(TABLE[:3]).to_dense(), RESULT.fold_in(TABLE[:3]).to_dense())


def test_stored_files_of_version_1():
    factors, table = (rlm.load(FILES / f"posterior-{x}-v1.rlm") for x in ("factors", "table"))
    assert factors.interval("r3", 2) == pytest.approx((-0.25507902, 0.10269918))
    assert factors.fold_in(None, row_features=pd.DataFrame({"kind": ["a"]}, ["new"])).shape == (
        1,
        10,
    )
    assert table.predict(0, "pet") == "dog"
    assert table.interval(1, "kg") == pytest.approx((0.0, 19.32999375))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 1}, "at least 2"),
        ({"draws": "many"}, "'auto' or an integer"),
        ({"rank": 500}, "at most 120"),
        ({"row_features": np.ones((3, 2))}, "a row for each of the 200"),
        ({"row_features": np.full((200, 2), np.inf)}, "infinite"),
        ({"row_features": np.full((200, 2), "a")}, "holds text"),
        ({"kinds": {999: "real"}}, "none of the columns"),
        ({"kinds": {0: "integer"}}, "'real', 'ordinal'"),
        ({"kinds": {0: "category"}, "rank": 2}, "rank does not go"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rlm.posterior(TABLE, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (3, 40), (40, 12), (12, 12)])
@pytest.mark.parametrize("kind", ["constant", "normal", "flags", "one entry"])
def test_tiny_and_degenerate_data_gives_finite_answers(shape, kind):
    rng = np.random.default_rng(0)
    table = {"constant": np.full(shape, 7.0), "flags": rng.integers(2, size=shape) * 1.0}.get(
        kind, rng.normal(size=shape)
    )
    table.flat[1 :: 1 if kind == "one entry" else 3] = np.nan
    result = rlm.posterior(table, draws=30)
    for values in (
        result.fill(table),
        result.std(*np.indices(shape)),
        result.sample(table),
        result.fold_in(table).to_dense(),
    ):
        assert np.isfinite(values).all()


@pytest.mark.parametrize(("name", "record"), [("douban", 0.718), ("flixster", 0.871)])
def test_past_the_published_records(data, name, record):
    training, test = (
        sp.load_npz(data / "ratings" / f"{name}-{x}.npz").tocoo() for x in ("train", "test")
    )
    result = rlm.posterior(training)
    assert rms(result.predict(test.row, test.col) - test.data) <= record
    assert 0.88 <= share_inside(result.interval(test.row, test.col), test.data) <= 0.93


@pytest.mark.parametrize("seen", [0, 2])
def test_lines_that_lack_features_are_as_unsure_as_they_should_be(seen):
    rng = np.random.default_rng(0)
    features = pd.DataFrame(rng.normal(size=(400, 2)))
    values = features.to_numpy() @ rng.normal(size=(2, 40)) + 0.4 * rng.normal(size=(400, 40))
    table, cells = np.where(rng.random(values.shape) < 0.35, values, np.nan), np.indices((150, 38))
    table[:150, : 40 - seen] = np.nan
    result = rlm.posterior(table, row_features=features[150:])
    for own in (result, result.fold_in(table[:150])):
        assert 0.85 < share_inside(own.interval(*cells), values[:150, :38]) < 0.95


def test_a_series_of_features_is_matched_by_its_index():
    series = pd.Series(TRUTH[:, 0])
    results = (
        rlm.posterior(TABLE, row_features=x).to_dense() for x in (series[::-1], series.to_frame())
    )
    assert_allclose(*results, atol=0.3)
    with pytest.raises(ValueError, match="count from 0"):
        rlm.posterior(TABLE, row_features=series.set_axis(range(1, 201)))


def test_an_empty_column_among_others_with_units_gets_a_warning():
    table = VALUES[:, :20] * np.geomspace(1, 1e4, 20)
    table[:, 7] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="7 has no entry to show its unit"):
        rlm.posterior(table)
