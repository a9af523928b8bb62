"""Ids of any type are kept exactly, and frames of any library come back as they went in."""

import datetime as dt
import io
import pickle
import uuid
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import holed

import rlm

PLAIN = {"ridge": 0, "biases": False}
NANOSECONDS = pd.DatetimeIndex(np.array([0, 1, 2], "m8[ns]") + np.datetime64("2024-01-01", "ns"))
IDS = {
    "unsigned": [1, 2**63 + 1, 2**63 + 2],
    "19 digits": [2**62 + 1, 2**62 + 2, 2**62 + 3],
    "uuid": [uuid.UUID(int=x) for x in (1, 2**127, 2**127 + 1)],
    "bytes": [b"a", b"a\0", b"\xff"],
    "decimal": [Decimal(f"1.{'0' * 20}{x}") for x in (1, 2, 3)],
    "period": list(pd.period_range("2024Q1", periods=3, freq="Q")),
    "nanoseconds": list(NANOSECONDS),
    "zoned nanoseconds": list(NANOSECONDS.tz_localize("Asia/Tokyo")),
    "the repeated hour": list(
        pd.date_range("2024-10-26 23:30Z", periods=3, freq="h").tz_convert("Europe/Berlin")
    ),
    "zoned": [dt.datetime(2024, x, 1, tzinfo=ZoneInfo("Europe/Oslo")) for x in (1, 6, 7)],
    "dates": [dt.date(2024, 1, x) for x in (1, 2, 3)],
    "times": [dt.time(x) for x in (1, 2, 3)],
    "durations": list(pd.to_timedelta([1, 2, 3], unit="ns")),
    "fractions": [0.1, 0.5, 2.0],
    "intervals": list(pd.interval_range(0, 3)),
    "pairs": [("a", 1), ("a", 2), ("b", 1)],
}
VALUES = np.outer([1.0, 2, 3], [1, 2])


def long_frame(ids):
    return pd.DataFrame(
        {"user": pd.Series(ids).repeat(2), "item": [*"xy"] * 3, "rating": VALUES.ravel()}
    )


def through_parquet(ids):
    return rlm.read(io.BytesIO(long_frame(ids).to_parquet(index=False)))


def wide_frame(ids):
    return pd.DataFrame(VALUES, pd.Index(ids, name="who", tupleize_cols=False), [*"xy"])


WAYS = {
    "lists": lambda ids: rlm.Entries([x for x in ids for _ in "xy"], [*"xy"] * 3, VALUES.ravel()),
    "long": lambda ids: rlm.Entries.from_frame(long_frame(ids), "user", "item", "rating"),
    "wide": wide_frame,
    "parquet": through_parquet,
    "wide parquet": lambda ids: rlm.read(io.BytesIO(wide_frame(ids).to_parquet())),
    "arrow": lambda ids: rlm.Entries.from_frame(
        pa.table(long_frame(ids)), "user", "item", "rating"
    ),
    "polars": lambda ids: rlm.Entries.from_frame(
        pl.from_pandas(long_frame(ids)), "user", "item", "rating"
    ),
}


def can_hold(way, kind):
    if way in ("lists", "long", "wide"):
        return True
    if kind == "uuid":
        return hasattr(pa, "uuid") and way != "polars" and pa.array(IDS[kind]).type == pa.uuid()
    return kind != "pairs" and not (way == "polars" and kind in ("period", "intervals"))


@pytest.mark.parametrize(("way", "kind"), [(x, y) for x in WAYS for y in IDS if can_hold(x, y)])
def test_ids_are_kept_exactly(way, kind, tmp_path):
    ids, model = IDS[kind], rlm.complete(WAYS[way](IDS[kind]), 1, **PLAIN)
    model.save(tmp_path / "m.rlm")
    for copy in (model, rlm.load(tmp_path / "m.rlm"), pickle.loads(pickle.dumps(model))):
        assert list(copy.row_ids) == ids
        assert list(map(type, copy.row_ids)) == list(map(type, model.row_ids))
        assert list(map(str, copy.row_ids)) == list(map(str, model.row_ids))
        assert_allclose(copy.predict(ids, "y"), VALUES[:, 1])
        assert copy.predict(ids[1], "x") == pytest.approx(2)


def test_a_stored_model_with_ids_of_every_type():
    model = rlm.load(Path(__file__).parents[1] / "files" / "completion-v2-ids.rlm")
    assert model.row_ids.tolist() == [(kind, ids[1]) for kind, ids in sorted(IDS.items())]
    assert model.to_dense(clip="observed").max() == pytest.approx(2 * len(IDS))


@given(st.lists(st.integers(-(2**70), 2**70) | st.binary() | st.uuids(), min_size=1, unique=True))
def test_distinct_ids_stay_distinct(ids):
    assert rlm.Entries(ids, [0] * len(ids), np.ones(len(ids))).rows.tolist() == ids


def test_a_finer_time_is_not_taken_for_a_day():
    days = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "M8[D]")
    model = rlm.complete(rlm.Entries(days.repeat(2), [*"xy"] * 3, VALUES.ravel()), 1, **PLAIN)
    assert model.predict("2024-01-02", "x") == pytest.approx(2)
    with pytest.warns(rlm.UnseenIdWarning):
        model.predict(dt.datetime(2024, 1, 2, 12), "x")


@pytest.mark.parametrize("ids", [["a", "b", None], [1, 2, np.nan], [*NANOSECONDS[:2], pd.NaT]])
@pytest.mark.parametrize("way", ["lists", "long", "wide", "arrow", "polars"])
def test_a_null_id_is_refused_with_its_place(ids, way):
    with pytest.raises(ValueError, match=f"missing label.*position {2 if way == 'wide' else 4}"):
        rlm.complete(WAYS[way](ids))


def test_one_id_in_two_normal_forms():
    composed, combining = "Caf\xe9", "Cafe\u0301"
    text = f"user,item,rating\n{composed},x,1\n{combining},y,2\nb,x,2\n"
    for entries in (
        rlm.read(io.StringIO(text)),
        rlm.Entries([composed, combining, "b"], [*"xyx"], [1, 2, 2]),
    ):
        assert entries.row_ids.tolist() == [composed, "b"]
        assert rlm.complete(entries, 1, **PLAIN).predict(combining, "y") == pytest.approx(2)
    assert rlm.Entries([combining], [0], [1]).row_ids[0] == combining


@pytest.mark.parametrize("twin", ["Ann", "ann "])
def test_ids_that_differ_in_case_or_spaces_get_a_warning(twin):
    for way in ("lists", "long", "wide", "parquet"):
        with pytest.warns(UserWarning, match="differ only in case or outer spaces"):
            assert rlm.complete(WAYS[way](["ann", twin, "bo"]), 1, **PLAIN).shape == (3, 2)


TRUTH, TABLE = holed((30, 6), 2, seen=0.85)
FRAME = pd.DataFrame(TABLE, columns=[*"abcdef"])
LIBRARIES = {
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "arrow with an index": lambda x: pa.table(x.set_axis(np.arange(30) ** 2)),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("named", [False, True])
def test_fill_returns_the_type_that_it_is_given(library, named, tmp_path):
    frame = FRAME.astype({"a": "f4"})
    if named and library != "arrow with an index":
        frame.insert(0, "name", [f"n{x}" for x in range(30)])
    table = LIBRARIES[library](frame)
    rlm.complete(table, 2, **PLAIN).save(tmp_path / "m.rlm")
    model = rlm.load(tmp_path / "m.rlm")
    filled = model.fill(table)
    assert (type(filled), filled.schema) == (type(table), table.schema)
    assert_allclose(filled.to_pandas()[[*"abcdef"]], TRUTH, atol=1e-4)
    assert model.predict(model.row_ids[3], "b") == model.predict(model.row_ids[3], 1)
    assert_allclose(
        model.fold_in(table[:5]).fill(table[:5]).to_pandas()[[*"abcdef"]], TRUTH[:5], atol=1e-4
    )


def test_frames_without_an_index_go_with_a_model_of_an_array():
    model, table = rlm.complete(TABLE, 2, **PLAIN), pl.from_pandas(FRAME)
    assert_allclose(model.fill(table).to_numpy(), TRUTH, atol=1e-7)
    assert_allclose(model.fold_in(table).to_dense(), TRUTH, atol=1e-6)
    with pytest.raises(ValueError, match="30 rows, not 5"):
        model.fill(table[:5])
    with pytest.raises(TypeError, match="collect"):
        rlm.complete(table.lazy())


def test_whole_numbers_with_nulls_give_way_to_fractions():
    table = pl.DataFrame({"a": [2, 4, 7], "b": [1, 2, None]})
    filled = rlm.complete(table, 1, **PLAIN).fill(table)
    assert (filled["b"].to_list(), filled["a"].dtype) == (pytest.approx([1, 2, 3.5]), pl.Int64)


def test_a_repeated_index_is_fine_until_a_label_is_looked_up(tmp_path):
    frame = pd.concat([FRAME[:20], FRAME[20:].reset_index(drop=True)])
    rlm.complete(frame, 2, **PLAIN).save(tmp_path / "m.rlm")
    model = rlm.load(tmp_path / "m.rlm")
    for filled in (model.fill(frame), model.fold_in(frame).fill(frame)):
        assert filled.index.equals(frame.index)
        assert_allclose(filled, TRUTH, atol=1e-6)
    assert model.predict(15, "a") == pytest.approx(TRUTH[15, 0])
    for use in (lambda: model.predict(3, "a"), lambda: model.fill(frame[::-1])):
        with pytest.raises(ValueError, match="more than one"):
            use()


RATINGS = (
    FRAME.set_axis(range(6), axis=1)
    .rename_axis("user")
    .melt(var_name="item", value_name="rating", ignore_index=False)
    .reset_index()
    .astype({"item": int})
)


@pytest.mark.filterwarnings("ignore::rlm.UnderdeterminedWarning")
@pytest.mark.parametrize("names", [["user", "item", "rating"], ["p", "q", "r"]])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_long_frame_is_never_fitted_as_wide_in_silence(names, order, library):
    frame = RATINGS.set_axis(names, axis=1).iloc[:, order]
    with pytest.warns(UserWarning, match="Entries.from_frame"):
        rlm.complete(library(frame), 1, ridge=1, biases=False)
    with pytest.raises(TypeError, match=r"Entries\.from_frame"):
        rlm.complete(library(frame.astype({names[1]: str})))


def test_a_frames_column_of_ids_gets_a_warning():
    with pytest.warns(UserWarning, match="'zip' is fitted as data"):
        rlm.complete(FRAME.assign(zip=np.arange(30) * 999), 2, ridge=1, biases=False)


def test_from_frame_and_fill_of_entries():
    frame = RATINGS.assign(w=2).set_index("user")
    entries = rlm.Entries.from_frame(frame, "user", "item", "rating", weight="w")
    assert (len(entries), set(entries.weights)) == (np.isfinite(TABLE).sum(), {2})
    filled = rlm.complete(entries, 2, **PLAIN).fill(entries)
    assert_allclose(filled.values.reshape(30, 6), TRUTH, atol=1e-7)
    assert_array_equal(filled.values[np.isfinite(TABLE).ravel()], TABLE[np.isfinite(TABLE)])
    with pytest.raises(ValueError, match=r"'stars' must name one column.*'item', 'rating'"):
        rlm.Entries.from_frame(frame, "user", "item", "stars")


def test_parquet_parts_in_a_folder(tmp_path):
    for number, part in enumerate((RATINGS[:100], RATINGS[:0], RATINGS[100:])):
        pq.write_table(pa.table(part), tmp_path / f"part-{number}.parquet")
    entries = rlm.read(tmp_path)
    assert_array_equal(entries.values, TABLE[entries.rows, entries.cols])
    assert len(entries) == np.isfinite(TABLE).sum()
