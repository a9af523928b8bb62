"""A folder of parts is the table that pandas reads from it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from samples import long, named, wide

import rlm
from rlm import _cli

TABLE = named(wide(0, 20))


def dense(entries):
    return entries._triplets.dense()


def test_wide_parts_follow_one_another(tmp_path):
    (tmp_path / "later").mkdir()
    TABLE[:10].to_parquet(tmp_path / "a.parquet", index=False)
    TABLE[10:].reset_index(drop=True).to_parquet(tmp_path / "later" / "part-1")
    for name in ("_copy.parquet", ".a.parquet"):
        TABLE.to_parquet(tmp_path / name, index=False)
    (tmp_path / "_SUCCESS").touch()
    expected = pd.read_parquet(tmp_path)
    (tmp_path / "README.txt").write_text("made up")
    assert expected.shape == (20, 5)
    assert_array_equal(dense(rlm.read(tmp_path)), expected)


@pytest.mark.parametrize("index", [TABLE.index, pd.RangeIndex(2000, 2020)])
def test_parts_keep_their_index(index, tmp_path):
    for number, part in enumerate((slice(10), slice(10, None))):
        TABLE.set_axis(index)[part].to_parquet(tmp_path / f"{number}.parquet")
    entries = rlm.read(tmp_path)
    assert entries.row_ids.tolist() == index.tolist()
    assert_array_equal(dense(entries), TABLE)


def test_a_folder_named_for_a_key_gives_ids_and_never_values(tmp_path):
    listed = long(0).set_axis(["user", "item", "rating"], axis=1)
    listed.to_parquet(tmp_path / "long", partition_cols=["item"], index=False)
    entries = rlm.read(tmp_path / "long")
    assert sorted(zip(entries.rows, entries.cols, entries.values, strict=True)) == sorted(
        listed.itertuples(index=False, name=None)
    )
    TABLE.assign(batch=np.arange(20) // 10).to_parquet(tmp_path / "wide", partition_cols=["batch"])
    assert_array_equal(dense(rlm.read(tmp_path / "wide")), TABLE)


def test_parts_with_other_columns_or_types_lose_nothing(tmp_path):
    TABLE.iloc[:, :2].to_parquet(tmp_path / "left.parquet")
    TABLE.iloc[:, 2:].to_parquet(tmp_path / "right.parquet")
    assert_array_equal(dense(rlm.read(tmp_path)), TABLE)
    pd.DataFrame({"a": [7, 2], "b": [3, 4]}).to_parquet(tmp_path / "left.parquet")
    pd.DataFrame({"b": [0.5, None], "a": [1.5, 2.5]}).to_parquet(tmp_path / "right.parquet")
    assert_array_equal(dense(rlm.read(tmp_path)), [[7, 3], [2, 4], [1.5, 0.5], [2.5, np.nan]])


def test_a_damaged_part_is_not_passed_over(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_bytes(TABLE.to_parquet()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        rlm.read(tmp_path)


def test_wide_files_without_labels_follow_one_another_on_the_command_line(tmp_path):
    paths = [str(tmp_path / x) for x in ("a.csv", "b.csv", "out.npy")]
    TABLE[:10].to_csv(paths[0], index=False)
    TABLE[10:].to_csv(paths[1], index=False)
    assert _cli.main(["complete", *paths[:2], "--output", paths[2]]) == 0
    assert_array_equal(np.where(TABLE.isna(), np.nan, np.load(paths[2])), TABLE)


def test_a_lack_of_memory_is_not_taken_for_damage(tmp_path, monkeypatch):
    def exhausted(*_):
        raise pa.ArrowMemoryError("malloc failed")

    TABLE.to_parquet(tmp_path / "table.parquet")
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", exhausted)
    with pytest.raises(MemoryError):
        rlm.read(tmp_path / "table.parquet")
