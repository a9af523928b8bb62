import gzip
import mmap
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rlm
from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._core.sampling import residual_gradient
from rlm._io import reader, source
from rlm._io.formats import parquet
from rlm._runtime import memory, system_memory
from rlm.datasets import planted_matrix

PLAIN = {"ridge": 0, "biases": False}
SMALL = planted_matrix((300, 200), 3, 8, noise=0.1)


def records(planted, value="f8"):
    array = np.empty(len(planted.rows), [("user", "u4"), ("item", "i4"), ("rating", value)])
    array["user"], array["item"], array["rating"] = planted.triplets
    return array


@pytest.mark.parametrize(("value", "most"), [("f8", 28), ("f4", 20)])
@pytest.mark.parametrize("named", [PLAIN, {"ridge": 0, "biases": True, "bias_ridge": 0}])
def test_no_temporary_an_entry_is_made(value, most, named, tmp_path):
    planted = planted_matrix((2000, 1500), 2, 150)
    array = records(planted, value)
    array["user"] *= 2  # so that there are empty rows to leave out
    np.save(tmp_path / "m.npy", array)
    tracemalloc.start()
    with pytest.warns(rlm.UnderdeterminedWarning):
        model = rlm.complete(rlm.read(tmp_path / "m.npy"), 2, tol=1e-6, **named)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most * len(array)
    assert_allclose(model.predict(array["user"], array["item"]), planted.values, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("shift", [0, 5, 1000])
def test_float32_values_give_the_answer_of_their_float64_copy(scale, shift):
    values = (scale * (SMALL.values + shift)).astype(np.float32)
    named = {"ridge": scale, "biases": True, "bias_ridge": 1.0, "tol": 1e-13}
    single, double = (
        rlm.complete((SMALL.rows, SMALL.cols, x), 3, **named)
        for x in (values, values.astype(float))
    )
    assert single.report.cost == pytest.approx(double.report.cost, rel=1e-12)
    assert_allclose(single.to_dense(), double.to_dense(), atol=1e-6 * scale)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no MAP_NORESERVE")
def test_offsets_beyond_32_bits():
    """A pattern's entries are moved to the far end of arrays whose pages are never touched."""
    far, size, (rows, cols, values) = 2**32 + 64, len(SMALL.values), SMALL.triplets
    rough = Pattern(cols, rows, values.astype(np.float32), None, (200, 300), 31, 1)
    try:
        flags = mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", 0x4000)
        room = [mmap.mmap(-1, 4 * (far + size + 64), flags) for _ in range(2)]
    except OSError:
        pytest.skip("this system refuses 34 GB of address space")
    arrays = np.frombuffer(room[0], np.int32), np.frombuffer(room[1], np.float32)
    near = rough.transposed(31)
    moved = rough.transposed(31, SimpleNamespace(index=arrays[0], values=arrays[1], weights=None))
    for array in arrays:
        array[far : far + size] = array[:size]
        array[:size] = 0
    moved.starts[:] += far
    left, right, ones = padded(SMALL.left), padded(SMALL.right), np.ones(3)
    for ours, expected in zip(
        *(residual_gradient(x, left, right) for x in (moved, near)), strict=True
    ):
        assert_array_equal(ours, expected)
    assert_array_equal(*(Blocks(x, right, ones, ones, fit=True).fitted for x in (moved, near)))


def test_the_system_tells_its_memory_and_what_this_process_holds():
    held = np.ones(2**27, np.uint8)
    assert (
        held.nbytes
        < system_memory.memory_in_use()
        < memory.memory_limit()
        <= system_memory.installed_memory()
    )
    with pytest.raises(ValueError, match="the limit here is"):
        memory.require_memory(system_memory.installed_memory(), "all of it", "ask for less")


def test_a_containers_limit_refuses_with_the_figure(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text("100000000\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    rows, cols = np.divmod(np.arange(9_000_000, dtype=np.int32), 3000)
    with pytest.raises(ValueError, match=r"about 0\.2 GB.*limit here is 0\.1 GB"):
        rlm.complete((rows, cols, np.ones(len(rows))), 2, **PLAIN)


def listed(entries):
    return sorted(zip(entries.rows.tolist(), entries.cols.tolist(), entries.values, strict=True))


@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz", "m.parquet"])
@pytest.mark.parametrize("late_text", [False, True])
def test_reading_in_blocks_gives_what_reading_whole_does(name, late_text, tmp_path, monkeypatch):
    table = pd.DataFrame({"user": SMALL.rows, "item": SMALL.cols, "rating": SMALL.values})
    table.loc[2000:6000, "rating"] = np.nan
    if late_text:
        table["user"] = [*map(str, SMALL.rows[:-1]), "é"]
    (table.to_parquet if name.endswith("t") else table.to_csv)(path := tmp_path / name, index=False)
    expected = rlm.read(path)
    monkeypatch.setattr(reader, "_LARGE", 0)
    monkeypatch.setattr(source, "BLOCK", 20_000)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 1000)
    monkeypatch.setattr(reader, "content", None)  # the whole file is never held
    found = rlm.read(path)
    assert listed(found) == listed(expected)
    assert found.source == expected.source
    assert_array_equal(found.row_ids, expected.row_ids)


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(["{}", "{}.0", "00{}", "-{}1", " {}", "a long name é{}"]), min_size=1)
)
def test_ids_mean_the_same_wherever_the_blocks_end(tmp_path, forms):
    ids = [form.format(i % 37) for form in forms[:5] for i in range(700)]
    lines = (f"{x},{i},{'' if i % 37 == 5 else i / 4}\n" for i, x in enumerate(ids))
    (path := tmp_path / "m.csv").write_text("user,item,rating\n" + "".join(lines), "utf-8")
    expected = rlm.read(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "_LARGE", 0)
        patch.setattr(source, "BLOCK", 7000)
        patch.setattr(reader, "content", None)
        found = rlm.read(path)
    assert listed(found) == listed(expected)
    assert found.row_ids.tolist() == expected.row_ids.tolist()


def test_a_fault_in_a_late_block_is_named_by_its_line(tmp_path, monkeypatch):
    lines = [f"{i},{j},{x}" for i, j, x in zip(*SMALL.triplets, strict=True)]
    lines[9000] = "1,2,oops"
    (path := tmp_path / "m.csv.gz").write_bytes(
        gzip.compress("\n".join(["user,item,rating", *lines]).encode())
    )
    monkeypatch.setattr(reader, "_LARGE", 0)
    monkeypatch.setattr(source, "BLOCK", 20_000)
    with pytest.raises(ValueError, match="line 9002"):
        rlm.read(path)


def test_npy_triplets_in_a_folder_or_as_records(tmp_path):
    expected = sorted(zip(*SMALL.triplets, strict=True))
    np.save(tmp_path / "m.npy", records(SMALL))
    assert listed(rlm.read(tmp_path / "m.npy")) == expected
    with pytest.raises(ValueError, match=r"no vector in rows\.npy"):
        rlm.read(tmp_path)
    for name, array in zip(("rows", "cols", "values"), SMALL.triplets, strict=True):
        np.save(tmp_path / f"{name}.npy", array)
    assert listed(rlm.read(tmp_path)) == expected
    (tmp_path / "cols.npy").write_bytes((tmp_path / "cols.npy").read_bytes()[:-9])
    with pytest.raises(ValueError, match="cut off"):
        rlm.read(tmp_path)
