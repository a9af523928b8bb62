"""What a fit decided of a frame's columns and labels holds for every later batch."""

import _thread

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import rlm
from rlm.sklearn import IncompletePCA, LowRankImputer, PosteriorImputer

ROWS = 80
_rng = np.random.default_rng(0)
KIND = np.array(["cat", "dog"])[np.arange(ROWS) % 2]
KG = np.where(KIND == "cat", 4.0, 25.0) + _rng.normal(0, 1, ROWS)
NUMBERS = pd.DataFrame({"kg": KG, "cm": 2 * KG, "food": KG / 3}) + _rng.normal(0, 0.1, (ROWS, 3))
NUMBERS.loc[::5, "kg"] = np.nan
NAMES = [f"pet {x}" for x in range(ROWS)]
DAYS = pd.date_range("2024-01-01", periods=ROWS)
BATCHES = [[0], [5], [0, 5], [5, 5, 8]]
LIBRARIES = {"pandas": lambda x: x, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}


def first(name, cells, frame=NUMBERS):
    return frame.assign(**{name: cells})[[name, *frame]]


def as_pandas(table):
    if isinstance(table, np.ndarray):
        return pd.DataFrame(table, columns=NUMBERS.columns)
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return LIBRARIES[request.param]


@pytest.mark.parametrize(
    ("imputer", "frame"),
    [
        (LowRankImputer, NUMBERS.set_axis(np.arange(ROWS) ** 2)),
        (LowRankImputer, NUMBERS.set_axis(NAMES)),
        (PosteriorImputer, NUMBERS.set_axis(np.arange(ROWS) ** 2)),
        (PosteriorImputer, first("kind", KIND, NUMBERS.assign(cm=_rng.random(ROWS), food=1.5))),
        (PosteriorImputer, first("name", NAMES)),
        (PosteriorImputer, first("day", DAYS)),
    ],
    ids=["index", "names as index", "posterior's index", "category", "names", "days"],
)
def test_a_row_is_imputed_alike_in_any_batch(imputer, frame, convert):
    fitted = imputer().fit(convert(frame))
    whole = as_pandas(fitted.transform(convert(frame)))
    assert_allclose(whole.kg, KG, atol=4)
    for rows in BATCHES:
        batch = as_pandas(fitted.transform(convert(frame.iloc[rows])))
        assert_allclose(batch.kg, whole.kg.iloc[rows], atol=0.3)
        assert_array_equal(batch.drop(columns="kg"), whole.iloc[rows].drop(columns="kg"))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
class TestFramesWithoutAnIndex:
    def test_a_column_that_the_model_knows_is_no_label(self, convert):
        frame = first("kind", KIND, NUMBERS[["kg"]])
        result = rlm.posterior(convert(frame))
        for rows in BATCHES:
            batch = convert(frame.iloc[rows].reset_index(drop=True))
            folded = result.fold_in(batch)
            assert folded.row_ids.tolist() == list(range(len(rows)))
            assert_allclose(as_pandas(folded.fill(batch)).kg, KG[rows], atol=4)

    def test_a_feature_that_the_model_knows_is_no_label(self, convert):
        kinds = pd.DataFrame({"kind": KIND})
        result = rlm.posterior(NUMBERS.to_numpy(), row_features=convert(kinds))
        folded = result.fold_in(None, row_features=convert(kinds[:2]))
        assert_allclose(folded.to_dense()[:, 0], [4, 25], atol=3)

    def test_labels_stay_labels_where_they_repeat(self, convert):
        frame = first("name", NAMES)
        model = rlm.complete(convert(frame))
        batch = convert(frame.iloc[[5, 5, 0]].reset_index(drop=True))
        assert model.fold_in(batch).row_ids.tolist() == ["pet 5", "pet 5", "pet 0"]
        expected = model.predict(["pet 5", "pet 5", "pet 0"], "kg")
        assert_allclose(as_pandas(model.fill(batch)).kg, expected)


def test_a_stored_range_labels_only_the_table_that_it_was_stored_with():
    table = pa.Table.from_pandas(NUMBERS.set_axis(pd.RangeIndex(2000, 2000 + ROWS)))
    model = rlm.complete(table)
    assert model.row_ids[0] == 2000
    for part in (table.slice(10), table.filter(np.arange(ROWS) % 3 > 0)):
        assert model.fold_in(part).row_ids.tolist() == part.to_pandas().index.tolist()
        with pytest.raises(ValueError, match="use fold_in"):
            model.fill(part)


def test_a_filled_frame_keeps_all_but_its_gaps(convert):
    frame = NUMBERS.astype({"cm": "float32"}).assign(n=pd.array(KG.round(), "Int64"), ok=1)
    frame.loc[3, ["cm", "n"]] = None
    model = rlm.complete(frame, 1)
    filled = as_pandas(model.fill(convert(frame.assign(note="x"))))
    assert (filled.cm.dtype, filled.ok.dtype, filled.note[0]) == ("float32", "int64", "x")
    expected = np.where(frame.isna(), model.to_dense(), frame.to_numpy(float, na_value=np.nan))
    assert_allclose(filled[frame.columns].to_numpy(float), expected, rtol=1e-6)


@pytest.mark.parametrize("imputer", [LowRankImputer, PosteriorImputer])
def test_ctrl_c_ends_a_search(imputer):
    steps = make_pipeline(imputer(callback=lambda _: _thread.interrupt_main()), Ridge())
    with pytest.raises(KeyboardInterrupt):
        cross_val_score(steps, NUMBERS, KG, cv=2)


def test_ctrl_c_ends_a_pca(monkeypatch):
    def interrupted(*arguments, **named):
        return rlm.posterior(*arguments, callback=lambda _: _thread.interrupt_main(), **named)

    monkeypatch.setattr("rlm._pca.posterior", interrupted)
    with pytest.raises(KeyboardInterrupt):
        IncompletePCA(1).fit(NUMBERS)
