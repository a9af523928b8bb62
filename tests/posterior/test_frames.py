"""Frames as people have them, the imputers' columns, and Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.impute import SimpleImputer
from support import QUIET

import rlm
from rlm.sklearn import LowRankImputer, PosteriorImputer

RNG = np.random.default_rng(0)
SIZES = RNG.normal(size=120)
FRAME = pd.DataFrame(
    {
        "x": np.where(RNG.random(120) < 0.2, np.nan, SIZES),
        "y": SIZES + 0.3 * RNG.normal(size=120),
        "kind": np.where(RNG.random(120) < 0.2, None, np.where(SIZES > 0, "big", "small")),
        "day": pd.date_range("2024-01-01", periods=120),
        "empty": np.nan,
        "same": 7.0,
        "word": "yes",
    }
)
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.table]


def as_pandas(table):
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


@pytest.mark.parametrize("library", LIBRARIES)
def test_dates_empty_columns_and_new_categories_pass_through(library):
    with pytest.warns(rlm.UnderdeterminedWarning, match="'empty' has no values"):
        imputer = PosteriorImputer().fit(library(FRAME[:100]))
    new = FRAME[100:].reset_index(drop=True)
    new.loc[0, ["x", "kind", "empty"]] = np.nan, "huge", 1.0
    new.loc[1, ["same", "word"]] = np.nan
    with pytest.warns(rlm.UnseenIdWarning, match="'huge'"):
        filled = as_pandas(imputer.transform(library(new)))
    assert filled[["day", "empty"]].equals(new[["day", "empty"]])
    assert (filled.kind[0], filled.same[1], filled.word[1]) == ("huge", 7, "yes")
    assert not filled.drop(columns="empty").isna().any().any()
    assert filled.x[0] == pytest.approx(new.y[0], abs=0.5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_posterior_itself_passes_over_dates(library):
    table = library(FRAME[["x", "day", "y"]])
    result = rlm.posterior(table)
    assert result.col_ids.tolist() == ["x", "y"]
    for own in (result, result.fold_in(table)):
        filled = as_pandas(own.fill(table))
        assert (filled.day.equals(FRAME.day), filled.x.isna().any()) == (True, False)


def test_dates_with_gaps_get_a_warning():
    with pytest.warns(UserWarning, match="'day' has times"):
        rlm.posterior(FRAME[["x", "y"]].assign(day=FRAME.day.mask(SIZES > 1)))


def test_categories_that_differ_in_case_get_a_warning():
    with pytest.warns(UserWarning, match="'Senior' and 'senior' differ only in case"):
        rlm.posterior(FRAME[["x"]].assign(rank=np.where(SIZES > 0, "Senior", "senior")))


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("imputer", [LowRankImputer, PosteriorImputer])
@pytest.mark.parametrize("keeps", [True, False])
def test_indicators_and_empty_columns_are_as_in_scikit_learn(imputer, keeps):
    numbers = FRAME[["x", "empty", "y"]]
    ours, theirs = (
        x(add_indicator=True, keep_empty_features=keeps) for x in (imputer, SimpleImputer)
    )
    with pytest.warns() if not keeps else np.errstate():
        expected = theirs.fit_transform(numbers)
    filled = ours.set_output(transform="pandas").fit_transform(numbers)
    assert filled.columns.tolist() == theirs.get_feature_names_out().tolist()
    assert_array_equal(filled.iloc[:, -3:], expected[:, -3:])
    assert ours.transform(numbers[:5]).shape == (5, expected.shape[1])


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_mixed_frame_gets_indicators(library):
    imputer = PosteriorImputer(add_indicator=True, keep_empty_features=False)
    filled = as_pandas(imputer.fit_transform(library(FRAME)))
    assert filled.columns.tolist() == imputer.get_feature_names_out(FRAME.columns).tolist()
    assert "empty" not in filled
    assert_array_equal(filled.missingindicator_kind, FRAME.kind.isna())


def films():
    """Ratings that follow the films' tags. The first ten films have none."""
    rng = np.random.default_rng(0)
    has = rng.random((80, 3)) < 0.5
    truth = rng.normal(size=(150, 3)) @ has.T
    table = np.where(
        rng.random(truth.shape) < 0.3, truth + 0.2 * rng.normal(size=truth.shape), np.nan
    )
    table[:, :10] = np.nan
    tags = [np.array(["noir", "farce", "epic"])[x].tolist() for x in has]
    ratings = pd.DataFrame(table, columns=range(1, 81))
    return truth, ratings, pd.DataFrame({"movieId": range(1, 81), "tags": tags})


@pytest.mark.parametrize("library", LIBRARIES)
def test_features_with_tags_are_matched_by_their_column_of_ids(library):
    truth, ratings, features = films()
    result = rlm.posterior(ratings, col_features=library(features[::-1].reset_index(drop=True)))
    assert result.shape == truth.shape
    assert np.std((result.to_dense() - truth)[:, :10]) < 0.2 * truth.std()


def test_a_filtered_frame_of_features_is_still_matched_by_its_ids():
    truth, ratings, features = films()
    result = rlm.posterior(ratings, col_features=features.drop(index=30))
    assert np.std((result.to_dense() - truth)[:, :10]) < 0.2 * truth.std()


def test_ids_that_do_not_match_get_a_warning():
    _, ratings, features = films()
    with pytest.warns(UserWarning, match="'movieId', which looks like ids"):
        rlm.posterior(ratings.to_numpy(), col_features=features)


def test_lists_in_the_data_are_refused():
    with pytest.raises(TypeError, match="row_features"):
        rlm.posterior(films()[2])


def test_rubins_rules_against_their_formulas():
    estimates, variances = RNG.normal(size=(5, 2)), RNG.uniform(1, 2, (5, 2))
    pooled = pickle.loads(pickle.dumps(rlm.evaluate.pool(estimates, variances)))
    increase = 1.2 * stats.tvar(estimates) / variances.mean(axis=0)
    scale = np.sqrt(variances.mean(axis=0) * (1 + increase))
    expected = stats.t.interval(0.9, 4 * (1 + 1 / increase) ** 2, estimates.mean(axis=0), scale)
    assert_allclose(pooled.interval(0.9), expected)
    assert_allclose(rlm.evaluate.pool([1, 1], [4, 4]).interval(), stats.norm.interval(0.95, 1, 2))


@pytest.mark.parametrize(
    ("estimates", "variances", "cause"),
    [
        ([1], [1], "two or more"),
        ([1, 2], [1, 2, 3], "shape"),
        ([1, np.nan], [1, 1], "finite"),
        ([1, 2], [1, -1], "negative"),
    ],
)
def test_bad_analyses_are_not_pooled(estimates, variances, cause):
    with pytest.raises(ValueError, match=cause):
        rlm.evaluate.pool(estimates, variances)
