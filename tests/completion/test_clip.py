"""Bounds on filled values, and the warning that stands in for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import holed

import rlm
from rlm.sklearn import LowRankImputer

PLAIN = {"ridge": 0, "biases": False}
TRUTH, TABLE = holed((30, 6), 2, seen=0.8)
MODEL = rlm.complete(TABLE, 2, **PLAIN)
LOWS = np.linspace(-1, 0, 6)
BOUNDS = [
    ((-0.5, 0.5), -0.5, 0.5),
    ((None, 0), None, 0),
    ((LOWS, [None, *LOWS[1:] + 1]), LOWS, [np.inf, *LOWS[1:] + 1]),
    ("observed", np.nanmin(TABLE, axis=0), np.nanmax(TABLE, axis=0)),
]


@pytest.mark.parametrize(("clip", "low", "high"), BOUNDS)
def test_everything_clips_alike(clip, low, high, tmp_path):
    MODEL.save(tmp_path / "m.rlm")
    model, expected = rlm.load(tmp_path / "m.rlm"), np.clip(TRUTH, low, high)
    assert_allclose(model.to_dense(clip=clip), expected, atol=1e-7)
    assert_allclose(model.predict(*np.indices((30, 6)), clip=clip), expected, atol=1e-7)
    ids, values = model.top(np.arange(30), 3, clip=clip)
    assert_allclose(values, -np.sort(-expected)[:, :3], atol=1e-7)
    assert_allclose(values, np.take_along_axis(expected, ids, 1), atol=1e-7)
    filled = np.where(np.isnan(TABLE), expected, TABLE)
    assert_allclose(model.fill(TABLE, clip=clip), filled, atol=1e-7)
    assert_allclose(LowRankImputer(2, clip=clip, **PLAIN).fit_transform(TABLE), filled, atol=1e-6)


def test_clipping_keeps_a_ranking():
    rows = np.arange(30)
    assert_array_equal(MODEL.top(rows, 4, clip=(None, -9))[0], MODEL.top(rows, 4)[0])


def test_a_series_of_bounds_is_matched_by_label():
    frame = pd.DataFrame(TABLE, columns=[*"abcdef"])
    model, lows = rlm.complete(frame, 2, **PLAIN), pd.Series(LOWS, frame.columns)[::-1]
    assert_array_equal(model.to_dense(clip=(lows, None)), model.to_dense(clip=(LOWS, None)))


def test_the_imputers_ranges_are_of_the_data_before_centring():
    table = TABLE + 100 + np.random.default_rng(0).normal(0, 0.1, TABLE.shape)
    imputer = LowRankImputer(clip="observed").fit(table)
    filled = imputer.transform([[1e4, *[np.nan] * 5]])[0, 1:]
    assert ((filled == np.nanmin(table, 0)[1:]) | (filled == np.nanmax(table, 0)[1:])).all()


def test_a_far_fill_gets_a_warning():
    table = np.outer([1, 2, 3, 500.0], [1, 2, 3])
    table[3, 2] = np.nan
    model = rlm.complete(table, 1, **PLAIN)
    for fill in (model.fill, LowRankImputer(1, **PLAIN).fit_transform):
        with pytest.warns(UserWarning, match="1500 in column 2, which runs from 3 to 9.*clip"):
            fill(table)
    assert model.fill(table, clip="observed")[3, 2] == 9


@pytest.mark.parametrize(
    ("clip", "cause"),
    [
        ("seen", "pair"),
        (3, "pair"),
        ((1, 0), "order"),
        ((np.nan, 1), "order"),
        (([0, 1], None), "6 columns"),
    ],
)
def test_bad_bounds(clip, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        MODEL.to_dense(clip=clip)


def test_an_older_model_says_that_it_has_no_ranges():
    with pytest.raises(ValueError, match="fit it again"):
        rlm.load(Path(__file__).parents[1] / "files" / "completion-v1.rlm").to_dense(
            clip="observed"
        )
