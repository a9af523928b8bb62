import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import holed, relative

import rlm
from rlm.sklearn import LowRankImputer


@parametrize_with_checks([LowRankImputer()])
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
