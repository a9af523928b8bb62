"""Saved models of series, of every format version."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from series_samples import sensors, with_gaps

import rlm

FILES = Path(__file__).parents[1] / "files"


def answers(model):
    rows, cols = model.row_ids[:, None], model.col_ids
    return [model.to_dense(), model.forecast(3).to_dense(), *model.interval(rows, cols)]


@pytest.fixture(scope="module")
def model():
    return rlm.complete_series(np.c_[np.exp(with_gaps(sensors(420, 3))), np.ones(420)], 1)


def test_a_copy_gives_the_same_answers(model, tmp_path):
    model.save(tmp_path / "m.rlm")
    for copy in (rlm.load(tmp_path / "m.rlm"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        for own, expected in zip(answers(copy), answers(model), strict=True):
            np.testing.assert_array_equal(own, expected)


@pytest.mark.parametrize("name", ["series-v1.rlm", "series-v1.pickle"])
def test_version_1_loads_whole(name):
    path, expected = FILES / name, json.loads((FILES / "series-v1.json").read_text())
    old = rlm.load(path) if path.suffix == ".rlm" else pickle.loads(path.read_bytes())
    assert (old.periods, old.col_ids.tolist()) == ((5,), ["a", "b", "c", "d"])
    assert "from fits that ignore time" in repr(old)
    assert str(old.forecast(1).row_ids[0]).startswith("2024-03-25")  # a Monday
    np.testing.assert_allclose(old.to_dense(), expected["dense"], rtol=1e-12)
    np.testing.assert_allclose(old.forecast(3).to_dense(), expected["forecast"], rtol=1e-4)
    spreads = old.std(old.row_ids[:, None], old.col_ids)
    np.testing.assert_allclose(spreads, expected["spreads"], rtol=0.25)  # they are drawn
    given = np.where(spreads > 0, np.nan, expected["dense"])
    np.testing.assert_allclose(old.fold_in(given).to_dense(), expected["dense"], rtol=0.1)


def test_any_array_of_the_wrong_shape_is_refused(model, tmp_path):
    model.save(tmp_path / "m.rlm")
    with np.load(tmp_path / "m.rlm") as saved:
        arrays = dict(saved)
    for name in set(arrays) - {"header", "ahead"}:
        np.savez(tmp_path / "damaged.npz", **arrays | {name: arrays[name][1:]})
        with pytest.raises(ValueError, match="cannot load"):
            rlm.load(tmp_path / "damaged.npz")
