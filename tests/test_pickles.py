"""Pickles of every release load, and new ones name nothing private but the entry point."""

import copy
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rlm
from rlm import _pickles, manifolds

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

FILES = Path(__file__).parent / "files"
FOLDERS = sorted(FILES.glob("pickles-*"))
EXPECTED = json.loads((FILES / "pickles-9f61cac" / "expected.json").read_text())
ROW, COL = np.indices((14, 6))
TRUTH = (ROW % 5 + 1.0) * (COL + 1) + (ROW - 6) * (COL % 3 - 1) + 0.3 * np.sin(7 * ROW + COL**2)
TABLE = np.where((3 * ROW + 7 * COL) % 4 == 0, np.nan, TRUTH)
USES = {
    "model": lambda model: model.to_dense(),
    "folded": lambda model: model.to_dense(),
    "cp": lambda result: result.to_dense(),
    "least-squares": lambda result: result.covariance(),
    "on-a-manifold": lambda result: result.covariance(),
    "entries": lambda entries: entries.values,
    "imputer": lambda imputer: imputer.transform(TABLE),
    "mean": lambda mean: mean.x,
    "geodesic": lambda fit: fit.predict(2.5),
    "check": lambda check: list(check.errors.values()),
}


class Globe(manifolds.Sphere):
    def __init__(self, radius):
        super().__init__(3)
        self.radius = radius


def stored(name, folder=FILES / "pickles-9f61cac"):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", USES)
def test_a_stored_pickle_loads_whole(name, folder):
    old = stored(name, folder)
    for value in (old, pickle.loads(pickle.dumps(old)), copy.deepcopy(old)):
        np.testing.assert_allclose(USES[name](value), EXPECTED[name], rtol=1e-7, atol=1e-12)
        assert repr(value) == repr(old)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_and_its_entries_go_on_working(folder, tmp_path):
    model, entries = stored("model", folder), stored("entries", folder)
    assert type(model) is rlm.LowRankModel
    assert (model.row_ids[3], model.col_ids[2], model.ridge_scaling) == ("u03", 25, "count")
    assert model.report.status is rlm.Status.STATIONARY
    assert model.report.history[-1].cost == pytest.approx(model.report.cost)
    new = model.fold_in(rlm.Entries(["new"] * 3, [5, 25, 45], [2.0, 7.0, 11.0]))
    np.testing.assert_allclose(new.to_dense(), EXPECTED["folded"], rtol=1e-7)
    model.save(tmp_path / "m")
    names = "rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize"
    again = rlm.complete(entries, init=model, **{name: getattr(model, name) for name in names})
    assert again.report.cost == pytest.approx(rlm.load(tmp_path / "m").report.cost)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_of_one_new_row_takes_further_rows(folder):
    entries = rlm.Entries(["other"] * 3, [5, 15, 55], [1.0, -4.0, 9.0])
    found, expected = (stored(x, folder).fold_in(entries) for x in ("folded", "model"))
    np.testing.assert_allclose(found.to_dense(), expected.to_dense(), rtol=1e-7)


def test_an_old_pickle_loads_before_rlm_is_imported(tmp_path):
    path = FILES / "pickles-9f61cac" / "model.pickle"
    code = f"import pickle; assert pickle.load(open({str(path)!r}, 'rb')).shape == (14, 6)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_public_functions_and_classes_that_were_pickled_by_name_still_load(tmp_path):
    """As a stored `functools.partial(rlm.complete, rank=5)` or a stored warning needs."""
    code = f"""
import pickle
stored = pickle.load(open({str(FILES / "names-a8bbdce.pickle")!r}, "rb"))
import rlm
assert len(stored) == 27
assert all(found is getattr(rlm, name) for name, found in stored.items())
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_new_pickles_name_only_the_entry_point():
    report = stored("cp").report
    everything = [*map(stored, USES), report, report.status, report.history[0]]
    named = {
        argument.split()[0]
        for code, argument, _ in pickletools.genops(pickle.dumps(everything, 2))
        if code.name == "GLOBAL" and argument.startswith("rlm")
    }
    assert named == {"rlm._pickles", "rlm.sklearn"}
    assert pickle.loads(pickle.dumps(everything))[-3:] == everything[-3:]


def test_a_users_subclass_keeps_its_class():
    globe = pickle.loads(pickle.dumps(Globe(6371)))
    assert (type(globe), globe.radius, globe.dim) == (Globe, 6371, 2)


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        _pickles.restore("rlm.Check", _pickles.VERSION + 1, {})
