"""Values that are missing because they lie beyond a limit of detection."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_breast_cancer

import rlm
from rlm._cli import main
from rlm.sklearn import PosteriorImputer

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 40)) + 0.1 * RNG.normal(size=(300, 40))
LIMIT = np.quantile(VALUES, 0.15)
TABLE = np.where(VALUES < LIMIT, np.nan, VALUES)
GAPS = np.nonzero(VALUES < LIMIT)
AMOUNTS = np.exp(RNG.normal(size=(200, 1)) + 0.5 * RNG.normal(size=(200, 4)))


@pytest.fixture(scope="module")
def result():
    return rlm.posterior(TABLE, below=LIMIT)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def share_inside(ends, values):
    return np.mean((ends[0] <= values) & (values <= ends[1]))


def test_the_factor_model_keeps_to_the_limit(result):
    assert share_inside(result.interval(*GAPS), VALUES[GAPS]) > 0.85
    assert rms(result.fill(TABLE)[GAPS] - VALUES[GAPS]) < 0.15
    for filled in (result.fill(TABLE), result.to_dense(), *result.sample(TABLE, 3)):
        assert filled[GAPS].max() <= LIMIT


def test_without_the_limit_the_intervals_are_still_of_use():
    assert share_inside(rlm.posterior(TABLE).interval(*GAPS), VALUES[GAPS]) > 0.7


def test_new_rows_and_saved_results_keep_the_limits(result, tmp_path):
    result.save(tmp_path / "p.rlm")
    gaps = np.nonzero(np.isnan(TABLE[:50]))
    for copy in (rlm.load(tmp_path / "p.rlm"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(copy.interval(*GAPS), result.interval(*GAPS))
        new = copy.fold_in(TABLE[:50])
        assert new.fill(TABLE[:50])[gaps].max() <= LIMIT
        assert share_inside(new.interval(*gaps), VALUES[gaps]) > 0.82


@pytest.mark.parametrize(("name", "sign"), [("below", 1), ("above", -1)])
def test_a_lone_normal_column_gets_the_truncated_normals_moments(name, sign):
    values = np.random.default_rng(1).normal(size=(3000, 1))
    table = sign * np.where(values < -0.5, np.nan, values)
    result, rows = rlm.posterior(table, **{name: -0.5 * sign}), np.flatnonzero(np.isnan(table))
    exact = stats.truncnorm(-np.inf, -0.5)
    assert sign * result.predict(rows, 0).mean() == pytest.approx(exact.mean(), abs=0.06)
    assert result.std(rows, 0).mean() == pytest.approx(
        1.15 * exact.std(), abs=0.08
    )  # see tail_doubt


@pytest.mark.slow
def test_a_real_table_beats_putting_in_the_limit():
    truth = load_breast_cancer().data
    limits = np.quantile(truth, 0.2, axis=0)
    table, gaps = np.where(truth < limits, np.nan, truth), np.nonzero(truth < limits)
    result = rlm.posterior(table, below=limits)
    ours, theirs = (rms(((x - truth) / truth.std(0))[gaps]) for x in (result.fill(table), limits))
    assert ours < 0.9 * theirs
    assert share_inside(result.interval(*gaps), truth[gaps]) > 0.8


def test_skewed_intensities_of_many_columns_are_fitted_by_their_logarithms(tmp_path):
    rng = np.random.default_rng(0)
    truth = np.exp(
        rng.normal(size=(30, 2)) @ rng.normal(size=(2, 300)) + 0.3 * rng.normal(size=(30, 300))
    )
    limit = np.quantile(truth, 0.2)
    table, gaps = np.where(truth < limit, np.nan, truth), np.nonzero(truth < limit)
    rlm.posterior(table, below=limit).save(tmp_path / "p.rlm")
    result = rlm.load(tmp_path / "p.rlm")
    for own in (result, result.fold_in(table)):
        assert rms((own.fill(table) - truth)[gaps]) < 0.5 * rms(limit - truth[gaps])
        assert 0.82 < share_inside(own.interval(*gaps), truth[gaps]) < 0.96
    seen = np.nonzero(truth >= limit)
    assert 0.85 < share_inside(result.interval(*seen), truth[seen]) < 0.98


def test_every_form_of_limit():
    frame = pd.DataFrame(np.where(AMOUNTS < 0.4, np.nan, AMOUNTS), columns=list("abcd"))
    frame["site"] = np.where(AMOUNTS[:, 0] > 1, "north", None)
    frame.loc[:9, "site"] = "south"
    by_cell = np.full(frame.shape, 0.4)
    by_cell[:, 4] = np.nan
    forms = 0.4, by_cell[0], by_cell, dict.fromkeys("abcd", 0.4), pd.Series(0.4, list("dcba"))
    with pytest.warns(rlm.ConvergenceWarning):
        first, *rest = (rlm.posterior(frame, below=x, draws=10).fill(frame) for x in forms)
    assert all(x.equals(first) for x in rest)
    filled = rlm.posterior(frame, below="observed").fill(frame).iloc[:, :4][frame.isna()]
    assert (filled.max() <= frame.iloc[:, :4].min()).all()
    assert filled.min().min() > 0


def test_ordinary_gaps_beside_those_with_a_limit():
    is_low, is_lost = AMOUNTS < 0.4, np.random.default_rng(1).random(AMOUNTS.shape) < 0.1
    table = np.where(is_low | is_lost, np.nan, AMOUNTS)
    result = rlm.posterior(table, below=np.where(is_lost, np.nan, 0.4))
    with pytest.warns(UserWarning, match="new rows get none"):
        result.fold_in(table[:5])
    filled = result.fill(table)
    assert filled[is_low & ~is_lost].max() <= 0.4
    assert filled[is_lost].mean() == pytest.approx(AMOUNTS[is_lost].mean(), rel=0.25)


def test_the_imputer_applies_the_limits_to_new_rows():
    frame = pd.DataFrame(np.where(AMOUNTS < 0.4, np.nan, AMOUNTS), columns=list("abcd"))
    imputer = PosteriorImputer(below=dict.fromkeys("abcd", 0.4)).fit(frame[:150])
    filled = imputer.transform(frame[150:])[frame[150:].isna()]
    assert 0 < filled.min() <= filled.max() <= 0.4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"below": "lowest"}, "'observed'"),
        ({"below": [1, 2]}, "each of the 40 columns"),
        ({"below": np.inf}, "infinite"),
        ({"below": np.isnan(TABLE)}, "not flags"),
        ({"below": pd.DataFrame(VALUES)[::-1]}, "same order"),
        ({"below": {"zinc": 1}}, "none of the columns"),
        ({"below": 0, "above": 1}, "cannot lie both"),
        ({"below": np.zeros(40), "kinds": {3: "category"}}, "not of real numbers"),
    ],
)
def test_bad_limits(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rlm.posterior(TABLE, **options)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_cell_supplies_its_own_limit(layout, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    limits = np.where(np.arange(200) < 100, 0.3, 0.5)[:, None] + np.zeros(4)
    cells = np.where(
        limits > AMOUNTS, np.char.add("<", limits.astype(str)), AMOUNTS.round(3).astype(str)
    )
    frame = pd.DataFrame(cells, [f"s{x:03}" for x in range(200)], ["Cd", "Cu", "Pb", "Zn"])
    if layout == "long":
        frame = frame.stack().rename_axis(["row", "column"]).rename("value")
    frame.to_csv("metals.csv")
    assert (
        main(
            [
                "complete",
                "metals.csv",
                "--posterior",
                "--output",
                "o.csv",
                "--imputations",
                "1",
                "--plot",
                "p.png",
            ]
        )
        == 0
    )
    assert "not fitted" not in capsys.readouterr().err
    for name in ("o.csv", "o-1.csv"):
        filled, is_low = pd.read_csv(name, index_col=0).to_numpy(float), limits > AMOUNTS
        assert ((filled > 0) & (filled <= limits))[is_low].all()
        assert_allclose(filled[~is_low], AMOUNTS.round(3)[~is_low])


def test_bands_of_age_are_no_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(AMOUNTS.round(2), dtype=object).add_prefix("x").mask(AMOUNTS < 0.3, "<0.3")
    frame["age"] = np.where(AMOUNTS[:, 0] > 1, "<18", ">65")
    frame.to_csv("a.csv", index=False)
    main(["complete", "a.csv", "--posterior", "--draws", "20", "--output", "o.csv"])
    filled = pd.read_csv("o.csv")
    assert (filled.age.tolist(), filled.x1.dtype) == (frame.age.tolist(), float)


def test_stored_files_of_version_2():
    files = Path(__file__).parents[1] / "files"
    factors, table = (rlm.load(files / f"posterior-{x}-v2.rlm") for x in ("factors", "table"))
    assert factors.interval(3, 2) == pytest.approx((-0.30094099, 0.20615933))
    assert factors.predict(0, 1) < -0.8
    assert table.predict(0, "pet") == "dog"
    assert table.interval(2, "kg") == pytest.approx((19.14327891, 33.10014584))
    assert table.fold_in(pd.DataFrame({"kg": [np.nan], "pet": ["cat"]})).predict(0, "kg") < 3
