import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import holed, relative

import rlm
from rlm.sklearn import IncompletePCA, LowRankImputer


@parametrize_with_checks([LowRankImputer(), IncompletePCA(draws=20)])
@pytest.mark.filterwarnings("ignore::rlm.ConvergenceWarning")
def test_conventions(estimator, check):
    check(estimator)


def test_new_rows_in_a_pipeline():
    truth, table = holed((200, 15), 2, seen=0.8)
    frame = pd.DataFrame(table, columns=[f"x{i}" for i in range(15)])
    pipeline = make_pipeline(LowRankImputer(), LinearRegression()).set_output(transform="pandas")
    pipeline.fit(frame[:150], truth[:150, 0])
    filled = pipeline[0].transform(frame[150:])
    assert filled.index.equals(frame.index[150:])
    assert filled.columns.equals(frame.columns)
    assert relative(filled.to_numpy(), truth[150:]) < 1e-6
    assert relative(pipeline.predict(frame[150:]), truth[150:, 0]) < 1e-6


def test_empty_lines_are_kept():
    _, table = holed((6, 4), 1, seen=1)
    table[2], table[:, 1] = np.nan, np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="1 row and 1 column"):
        filled = LowRankImputer().fit_transform(table)
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[~np.isnan(table)], table[~np.isnan(table)])


@pytest.mark.parametrize(("load", "limit"), [(load_wine, 0.8), (load_breast_cancer, 0.44)])
def test_tables_in_their_raw_units(load, limit):
    truth = load().data
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    filled = LowRankImputer().fit_transform(np.where(hidden, np.nan, truth))
    assert np.sqrt(np.mean(((filled - truth) / truth.std(axis=0))[hidden] ** 2)) < limit


@pytest.mark.parametrize("wanted", [None, 3, 0.9])
@pytest.mark.parametrize("shape", [(60, 8), (7, 20)])
def test_without_gaps_the_components_are_scikit_learns(shape, wanted):
    table = holed(shape, 4, seen=1, noise=0.5, offsets=2)[1]
    ours, theirs = IncompletePCA(wanted).fit(table), PCA(wanted, svd_solver="full").fit(table)
    determined = slice(shape[0] - 1)  # centring leaves a wide table's last axis to chance
    for name in ("components_", "explained_variance_", "explained_variance_ratio_"):
        np.testing.assert_allclose(
            getattr(ours, name)[determined], getattr(theirs, name)[determined], atol=1e-10
        )
    for name in ("singular_values_", "mean_", "noise_variance_", "n_components_", "n_samples_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    scores = theirs.transform(table)
    np.testing.assert_allclose(ours.transform(table), scores, atol=1e-10)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))
    assert list(ours.get_feature_names_out()[:2]) == ["incompletepca0", "incompletepca1"]


def test_gaps_do_not_shrink_the_components():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(800, 2)) * [1, 0.6] @ rng.normal(size=(2, 12)) + rng.normal(
        size=(800, 12)
    )
    table = np.where(rng.random(whole.shape) < np.linspace(0.2, 0.7, 12), np.nan, whole)
    ours, theirs = IncompletePCA(2).fit(table), PCA(2).fit(whole)
    of_filled = PCA(2).fit(LowRankImputer().fit_transform(table))
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=0.08)
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_, rel=0.05)
    assert of_filled.noise_variance_ < 0.7 * theirs.noise_variance_
    assert (np.abs(np.sum(ours.components_ * theirs.components_, axis=1)) > 0.97).all()
    np.testing.assert_allclose(ours.transform(table[:3]), ours.transform(table)[:3], atol=1e-9)


@pytest.mark.filterwarnings("ignore::rlm.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [LowRankImputer(), IncompletePCA(2, draws=40)])
def test_masked_cells_are_gaps(estimator):
    table = holed((40, 6), 2, seen=0.9, noise=0.1)[1]
    masked = np.ma.masked_equal(np.nan_to_num(table, nan=-999), -999)
    np.testing.assert_array_equal(estimator.fit_transform(masked), estimator.fit_transform(table))
