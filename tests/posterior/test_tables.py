"""Tables of mixed columns, multiple imputation, the imputer, and the command line."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import rlm
from rlm._cli import main
from rlm.sklearn import PosteriorImputer


def mixed(count=400, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, 1)) + 0.5 * rng.normal(size=(count, 7))
    sizes = ["small", "middle", "large"]
    frame = pd.DataFrame(
        {
            "height": 170 + 10 * z[:, 0],
            "income": np.exp(8 + z[:, 1]),
            "visits": pd.array(rng.poisson(np.exp(2 + z[:, 2] / 2)), "Int64"),
            "owner": pd.array(z[:, 3] > 0.5, "boolean"),
            "size": pd.Categorical.from_codes(
                np.digitize(z[:, 4], [-0.5, 0.7]), sizes, ordered=True
            ),
            "town": np.array(["Ulm", "Aix", "Rye"])[np.digitize(z[:, 5], [-0.6, 0.4])],
            "rain": np.maximum(z[:, 6], 0),
        }
    )
    hidden = rng.random(frame.shape) < 0.2
    return frame, frame.mask(hidden), pd.DataFrame(hidden, columns=frame.columns)


FRAME, HOLED, HIDDEN = mixed()
RESULT = rlm.posterior(HOLED)


def test_filled_cells_are_what_their_columns_hold():
    for filled in (RESULT.fill(HOLED), *RESULT.sample(HOLED, 3), RESULT.fold_in(HOLED).fill(HOLED)):
        assert (filled.dtypes == HOLED.dtypes).all()
        assert not filled.isna().any().any()
        assert filled.mask(HIDDEN).equals(HOLED)
        assert set(filled.town) == set(FRAME.town)
        assert (filled[["income", "visits", "rain"]] >= 0).all().all()


@pytest.mark.parametrize("new_rows", [False, True])
def test_categories_beat_the_mode_and_intervals_hold(new_rows):
    frame, holed, hidden = mixed(2000, 1)
    result = RESULT.fold_in(holed) if new_rows else rlm.posterior(holed)
    filled = result.fill(holed)
    for name in ("owner", "size", "town"):
        truth = frame[name][hidden[name]]
        assert (filled[name][hidden[name]] == truth).mean() > 0.1 + (
            truth == frame[name].mode()[0]
        ).mean()
    for name in ("height", "income", "visits"):
        rows = np.flatnonzero(hidden[name])
        low, high = result.interval(rows, name)
        assert 0.85 < np.mean((low <= frame[name][rows]) & (frame[name][rows] <= high)) < 0.95, name


def test_samples_keep_each_columns_distribution():
    draws = pd.concat([x[HIDDEN] for x in RESULT.sample(HOLED, 20)])
    assert_allclose(
        draws.town.value_counts(True).sort_index(),
        FRAME.town[HIDDEN.town].value_counts(True).sort_index(),
        atol=0.1,
    )
    assert (draws.rain.dropna() == 0).mean() == pytest.approx(0.5, abs=0.1)
    assert np.log(draws.income + 1).median() == pytest.approx(8, abs=0.3)


def test_a_normal_table_gets_the_conditional_mean_and_spread():
    rng = np.random.default_rng(0)
    table = rng.multivariate_normal([0, 10, 0], [[1, 1.6, 0.4], [1.6, 4, 0], [0.4, 0, 1]], 5000)
    table[0] = 1, np.nan, np.nan
    result = rlm.posterior(table)
    assert_allclose(result.predict(0, [1, 2]), [11.6, 0.4], atol=0.07)
    assert_allclose(result.std(0, [1, 2]), np.sqrt([4 - 1.6**2, 1 - 0.4**2]), rtol=0.08)


def test_predictions_of_categories():
    assert RESULT.predict(0, "town") in set(FRAME.town)
    assert RESULT.to_dense()[0, 4] in RESULT.fill(HOLED)["size"].cat.categories
    assert set(RESULT.interval(0, "size")) <= {"small", "middle", "large"}
    for use in (lambda: RESULT.std(0, "town"), lambda: RESULT.top(0)):
        with pytest.raises(ValueError, match="unordered categories"):
            use()
    with pytest.raises(ValueError, match="'Oslo', which the fit did not see"):
        RESULT.fill(HOLED.assign(town="Oslo"))


def test_kinds_overrule_the_values():
    table = np.c_[FRAME.height, FRAME.town.map({"Ulm": 5, "Aix": 9, "Rye": 1})]
    holed = np.where(HIDDEN[["height", "town"]], np.nan, table)
    fills = {
        x: rlm.posterior(holed, kinds={1: x}).fill(holed)[:, 1]
        for x in ("real", "ordinal", "category")
    }
    assert len(set(fills["real"])) > 9
    assert set(fills["ordinal"]) | set(fills["category"]) == {1, 5, 9}
    assert (
        np.mean(fills["category"] == table[:, 1]) > np.mean(fills["ordinal"] == table[:, 1]) + 0.02
    )


def test_rare_categories_and_names():
    names = pd.Series([f"n{x}" for x in range(400)]).mask(HIDDEN.town)
    frame = HOLED.assign(name=names, mixed=names.mask(FRAME.owner, "common"), same=names.str[0])
    result = rlm.posterior(frame)
    assert not any(x.isna().any().any() for x in (result.fill(frame), *result.sample(frame)))


def test_row_features_inform_a_table():
    holed = HOLED[["height", "town"]]
    errors = [
        (rlm.posterior(holed, row_features=x).fill(holed).height - FRAME.height).std()
        for x in (FRAME[["income", "size", "rain"]], None)
    ]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize("library", [pl.from_pandas, pa.table])
def test_other_libraries_keep_their_types(library):
    table = library(HOLED)
    filled = rlm.posterior(table).fill(table)
    assert (type(filled), filled.schema) == (type(table), table.schema)
    assert (filled.to_pandas().town == RESULT.fill(HOLED).town).mean() > 0.95


def test_a_table_is_saved_whole(tmp_path):
    RESULT.save(tmp_path / "p.rlm")
    for copy in (rlm.load(tmp_path / "p.rlm"), pickle.loads(pickle.dumps(RESULT))):
        assert copy.fill(HOLED).equals(RESULT.fill(HOLED))
        assert copy.sample(HOLED)[0].equals(RESULT.sample(HOLED)[0])
        assert_array_equal(copy.fold_in(HOLED[:5]).to_dense(), RESULT.fold_in(HOLED[:5]).to_dense())


def slope_is_covered(seed):
    """x is missing at random given y, so the complete cases would mislead."""
    rng = np.random.default_rng(seed)
    x, other = rng.normal(size=(2, 150))
    y = 1 + 0.8 * x + 0.5 * other + rng.normal(size=150)
    table = np.c_[np.where(rng.random(150) < stats.logistic.cdf(y - 2), np.nan, x), y, other]
    fits = [
        stats.linregress(z[:, 0], z[:, 1])
        for z in rlm.posterior(table, seed=seed).sample(table, 20)
    ]
    low, high = rlm.evaluate.pool([z.slope for z in fits], [z.stderr**2 for z in fits]).interval()
    return low < 0.8 < high


@pytest.mark.slow
def test_rubins_rules_cover_a_slope():
    assert np.mean([slope_is_covered(seed) for seed in range(60)]) >= 0.88


@pytest.mark.filterwarnings("ignore::rlm.ConvergenceWarning", "ignore::rlm.UnderdeterminedWarning")
@parametrize_with_checks([PosteriorImputer(), PosteriorImputer(sample_posterior=True, draws=20)])
def test_check_estimator(estimator, check):
    check(estimator)


def test_the_imputer():
    imputer = PosteriorImputer().fit(HOLED[:300])
    assert (imputer.transform(HOLED[300:]).dtypes == HOLED.dtypes).all()
    numbers = HOLED[["height", "income", "rain"]]
    drawing = PosteriorImputer(
        sample_posterior=True, kinds={"rain": "real"}, clip=({"height": 165}, None)
    ).fit(numbers)
    first, second = drawing.transform(numbers), drawing.transform(numbers)
    assert (first != second)[HIDDEN.income, 1].all()
    assert first[HIDDEN.height, 0].min() == 165


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HOLED.round(2).rename(index="p{}".format).to_csv("people.csv", index_label="name")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_command_on_a_mixed_table(run):
    code, out, err = run(
        "complete people.csv --posterior --output o.csv --interval --imputations 2 "
        "--model p.rlm --plot p.png --json"
    )
    facts = json.loads(out)
    assert (code, facts["filled"], facts["effective_draws"] >= 100) == (0, HIDDEN.sum().sum(), True)
    assert "as categories: 'owner', 'size', 'town'" in err
    filled, low, high, one, two = (
        pd.read_csv(f"o{x}.csv") for x in ("", "-low", "-high", "-1", "-2")
    )
    assert not pd.concat([filled, low, one]).isna().any().any()
    assert (
        (low.height < filled.height) & (filled.height < high.height) & (one.height != two.height)
    ).equals(HIDDEN.height)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    Path("pairs.csv").write_text("who,what\np3,height\np3,town\n")
    lines = pd.read_csv(io.StringIO(run("predict p.rlm pairs.csv --interval 0.5")[1]))
    assert lines.low[0] < float(lines.prediction[0]) < lines.high[0]
    assert (lines.prediction[1] in set(FRAME.town), np.isnan(lines.low[1])) == (True, True)


def test_the_command_with_features(run):
    rng = np.random.default_rng(0)
    users, films = np.nonzero(rng.random((150, 40)) < 0.5)
    stars = 3 + np.where(films % 2, 1, -1) + 0.3 * rng.normal(size=len(films))
    pd.DataFrame({"user": users, "film": films, "rating": stars}).to_csv("r.csv", index=False)
    pd.DataFrame({"genre": ["noir", "farce"] * 21, "length": rng.normal(90, 9, 42)}).to_csv(
        "f.csv", index_label="film"
    )
    assert (
        run(
            "complete r.csv --posterior --col-features f.csv --output o.npy "
            "--model p.rlm --interval 0.8"
        )[0]
        == 0
    )
    assert np.load("o-low.npy").shape == (150, 40)
    assert_allclose(rlm.load("p.rlm").predict(0, [40, 41]), [2, 4], atol=0.3)
    assert len(run("predict p.rlm --top 2 --interval")[1].splitlines()) == 301


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--interval", "needs --posterior"),
        ("--posterior --ridge 1", "does not go"),
        ("--posterior --imputations 3", "--output"),
    ],
)
def test_flags_that_do_not_go_together(run, flags, cause):
    code, _, err = run(f"complete people.csv {flags}")
    assert (code, cause in err) == (2, True)


def test_a_total_of_skewed_columns_is_filled_from_its_parts():
    parts = 100 * np.random.default_rng(0).lognormal(size=(400, 2))
    table = np.c_[parts, parts.sum(axis=1)]
    table[:100, 2] = np.nan
    assert_allclose(rlm.posterior(table).fill(table)[:, 2], parts.sum(axis=1), atol=1)


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential"])
def test_a_column_that_is_missing_beyond_a_threshold_of_another(law):
    rng = np.random.default_rng(0)
    first = getattr(rng, law)(size=1000)
    second, rows = first + 0.1 * rng.normal(size=1000), np.argsort(first)[750:]
    table = np.c_[first, second, rng.normal(size=1000)]
    table[rows, 1] = np.nan
    low, high = rlm.posterior(table).interval(rows, 1)
    assert 0.8 < np.mean((low < second[rows]) & (second[rows] < high)) < 0.99


def test_text_has_no_order_and_may_be_numbers():
    with pytest.raises(ValueError, match="order is not known"):
        rlm.posterior(HOLED, kinds={"town": "ordinal"})
    with pytest.warns(UserWarning, match="most of its texts are numbers"):
        rlm.posterior(HOLED.assign(height=HOLED.height.round().map("{:.0f}".format)))


def test_categories_that_the_numbers_determine_settle():
    frame = FRAME.assign(town=np.array([*"abc"])[np.digitize(FRAME.height, [165, 175])])
    for table in (frame, frame.mask(HIDDEN)):
        assert rlm.posterior(table).report.converged
