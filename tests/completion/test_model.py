"""Ids, DataFrames, and what a model can do."""

import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PLAIN, QUIET, holed, relative, triplets

import rlm

TRUTH, TABLE = holed((30, 12), 2, seen=0.8, noise=0.2, offsets=1)
ROWS, COLS, VALUES = triplets(TABLE)
POSED = {"rank": 2, "ridge": 0.5, "biases": True, "bias_ridge": 1.0}
MODEL = rlm.complete(TABLE, **POSED)
FRAME = pd.DataFrame(TABLE, [f"u{i}" for i in range(30)], list("abcdefghijkl"))
IDS = {
    "gaps": [10**15 - 7 * i for i in range(30)],
    "text": [f"{i:03}é" for i in range(30)],
    "mixed": [7, "7", 2.5, *range(10, 37)],
    "tuples": [("a", i) for i in range(30)],
    "dates": [datetime.date(2020, 1, 1 + i) for i in range(30)],
    "stamps": np.arange(30).astype("datetime64[D]").astype("datetime64[ns]"),
}


def with_ids(ids):
    return rlm.complete(rlm.Entries([ids[i] for i in ROWS], COLS, VALUES, row_ids=ids), **POSED)


@pytest.mark.parametrize("kind", IDS)
def test_any_ids_serve_and_are_saved(kind, tmp_path):
    ids, model = IDS[kind], with_ids(IDS[kind])
    model.save(tmp_path / "m")
    for copy in (model, rlm.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert list(copy.row_ids) == list(ids)
        np.testing.assert_array_equal(
            copy.predict(ids[:3], [4, 5, 6]), MODEL.predict([0, 1, 2], [4, 5, 6])
        )
        assert copy.predict(ids[1], 3) == MODEL.predict(1, 3)
        assert copy.report == model.report
        assert repr(copy) == repr(model)


def test_predictions_follow_the_formula():
    model = rlm.complete(TABLE, standardize=True, **POSED)
    expected = (
        model.U * model.s @ model.Vt + model.offset + model.row_offsets[:, None] + model.col_offsets
    ) * model.col_scales
    np.testing.assert_allclose(model.col_scales, np.nanstd(TABLE, axis=0))
    np.testing.assert_allclose(model.to_dense(), expected)
    np.testing.assert_allclose(
        model.predict(np.arange(30)[:, None], np.arange(12), clip=(0, None)), expected.clip(0)
    )
    assert model.predict([], []).shape == (0,)


def test_an_unseen_id_gets_the_offsets_and_one_warning():
    model = with_ids(IDS["text"])
    with pytest.warns(rlm.UnseenIdWarning, match="3 of 4 pairs") as caught:
        values = model.predict(["z", "001é", "z", "001é"], [2, 99, 99, 2])
    assert len(caught) == 1
    np.testing.assert_allclose(
        values[:3], model.offset + np.array([model.col_offsets[2], model.row_offsets[1], 0])
    )


@pytest.mark.parametrize(("known", "asked"), [(str, int), (int, str)])
def test_an_id_of_the_wrong_type_is_an_error(known, asked):
    model = with_ids([known(10 * i) for i in range(30)])
    with pytest.raises(
        TypeError,
        match=f"{asked(10)!r}, of type {asked.__name__}.*{known(10)!r}, of type {known.__name__}",
    ):
        model.predict([asked(10), asked(20)], [0, 0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MODEL.predict([30], [0]), "out of range"),
        (lambda: MODEL.predict([-1], [0]), "negative"),
        (lambda: MODEL.predict(["7"], [0]), "of type str"),
        (lambda: MODEL.predict([0, 1], [0, 1, 2]), "equal lengths"),
        (lambda: MODEL.predict(0, 0, clip=(2, 1)), "in that order"),
        (lambda: MODEL.fill(TABLE[:5]), "fold_in"),
        (lambda: MODEL.fold_in(TABLE[:, :5]), "12 columns"),
        (lambda: MODEL.top(0, 0), "at least 1"),
        (lambda: rlm.Entries(["a", None], [0, 1], [1, 2]), "missing label"),
        (lambda: rlm.Entries([1.0, np.nan], [0, 1], [1, 2]), "missing label"),
        (lambda: rlm.Entries(["a"], [0], [1], row_ids=["b"]), "'a', which row_ids lacks"),
        (lambda: rlm.Entries(["a"], [0], [1], row_ids=["a", "a"]), "more than once"),
        (lambda: rlm.Entries(["a"], ["x"], [np.inf]), "row 'a', column 'x'"),
        (lambda: rlm.Entries([], [], []), "no observed entries"),
        (lambda: rlm.complete(FRAME.assign(note="x")), "column 'note' holds text"),
    ],
)
def test_bad_use_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_fill_keeps_the_type_the_labels_and_the_observed_values():
    frame = FRAME.astype({"a": "Float64", "b": "float32"}).assign(
        c=FRAME["c"].round().astype("Int64")
    )
    model = rlm.complete(frame, **POSED)
    shuffled = frame.iloc[::-1, ::-1].assign(note=None)
    filled = model.fill(shuffled)
    assert filled.dtypes.to_dict() == shuffled.dtypes.to_dict() | {"c": pd.Float64Dtype()}
    assert filled.index.equals(shuffled.index)
    expected = np.where(np.isnan(TABLE), model.to_dense(), frame.to_numpy(float, na_value=np.nan))
    np.testing.assert_allclose(
        filled.loc[frame.index, frame.columns].to_numpy(float), expected, rtol=1e-6
    )
    assert frame.isna().any().any()

    masked = MODEL.fill(np.ma.masked_invalid(TABLE))
    assert np.ma.isMaskedArray(masked)
    np.testing.assert_allclose(
        masked.filled(np.nan), np.where(np.isnan(TABLE), MODEL.to_dense(), TABLE)
    )


@pytest.mark.parametrize(
    "posed",
    [
        POSED,
        POSED | {"ridge_scaling": "count", "ridge": 0.05, "standardize": True},
        POSED | {"ridge_scaling": "blend/components=0.3,1/col_offsets=0", "standardize": True},
        {"rank": 3, **PLAIN},
    ],
)
def test_folding_in_a_training_row_gives_it_back(posed, tmp_path):
    model = rlm.complete(FRAME, tol=1e-14, **posed)
    model.save(tmp_path / "m")
    one = rlm.load(tmp_path / "m").fold_in(FRAME.iloc[[4], ::-1])
    assert list(one.row_ids) == ["u4"]
    assert relative(one.to_dense()[0], model.to_dense()[4]) < 1e-6
    assert relative(one.fold_in(FRAME).to_dense(), model.to_dense()) < 1e-6


def test_folding_in_an_empty_row_and_an_unknown_column():
    np.testing.assert_allclose(
        MODEL.fold_in(np.full((1, 12), np.nan)).to_dense()[0], MODEL.offset + MODEL.col_offsets
    )
    with pytest.warns(rlm.UnseenIdWarning, match="1 of 2 entries"):
        assert rlm.complete(FRAME, **POSED).fold_in(
            rlm.Entries(["x", "x"], ["a", "zz"], [1, 2])
        ).shape == (1, 12)


def test_top_against_a_full_sort():
    _, table = holed((1500, 700), 3, seen=0.1)
    model, rows = (
        rlm.complete(table, 3, **PLAIN),
        np.random.default_rng(0).integers(1500, size=2000),
    )
    scores = np.where(np.isnan(table), model.to_dense(), -np.inf)[rows]
    ids, values = model.top(rows, 5, exclude=table)
    np.testing.assert_array_equal(ids, np.argsort(-scores)[:, :5])
    np.testing.assert_allclose(values, -np.sort(-scores)[:, :5])


def test_top_when_few_columns_are_left():
    model = rlm.complete(FRAME, **POSED)
    ids, _ = model.top("u0", 50, exclude=FRAME)
    assert sorted(ids) == list(FRAME.columns[FRAME.iloc[0].isna()])
    ids, values = model.top(["u0", "u1"], 12, exclude=FRAME)
    assert (ids[0, -1], values[0, -1]) == (None, -np.inf)


@pytest.mark.filterwarnings(QUIET)
def test_a_warm_start_is_matched_by_id():
    earlier = rlm.complete(FRAME.iloc[:25], **POSED)
    model = rlm.complete(FRAME.iloc[::-1], init=earlier, **POSED)
    assert model.report.cost == pytest.approx(MODEL.report.cost)
    assert rlm.complete(FRAME, init=model, **POSED).report.iterations <= 1


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_version_still_opens(version):
    path = Path(__file__).parents[1] / "files" / f"completion-v{version}.rlm"
    model, expected = rlm.load(path), json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(
        model.predict(expected["rows"], expected["cols"]), expected["values"]
    )
    np.testing.assert_allclose(model.fold_in(FRAME.iloc[:1]).to_dense()[0], expected["folded"])
    assert repr(model) == expected["summary"]


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    MODEL.save(path := tmp_path / "m.npz")
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for cut in range(0, len(whole), 97):
        path.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match="cut off or damaged"):
            rlm.load(path)
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99}).encode()
    for change, cause in [
        ({"header": np.frombuffer(newer, np.uint8)}, "version 99, from a newer rlm"),
        ({"header": np.frombuffer(b"{}", np.uint8)}, "not a model"),
        ({"s": np.ones(5)}, "damaged"),
        ({"s": np.array([None])}, "pickled"),
    ]:
        np.savez(path, **(arrays | change))
        with pytest.raises(ValueError, match=cause):
            rlm.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "m").write_text("old")

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        MODEL.save(path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]
