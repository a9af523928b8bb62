"""A saved file loads as it was saved, or is refused. Writing one leaves nothing else behind."""

import io
import os
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from fuzz import FILES, harmful_flips, with_header, written
from samples import wide
from support import KILLED, PLAIN, holed

import rlm
from rlm._io.writer import MATRICES, write_array
from rlm._storage import files
from rlm._storage.drafts import draft_for
from rlm._storage.files import replacing, require_writable

SAVED = sorted(FILES.glob("*.rlm"))
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no RLIMIT_FSIZE or FIFOs")
windows = pytest.mark.skipif(sys.platform != "win32", reason="other systems replace any file")


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "m.rlm").write_bytes(content)
        return rlm.load(tmp_path / "m.rlm")

    return load


def saved_with_ids(ids, folder):
    table = pd.DataFrame(np.outer([1.0, 2, 3], [1, 2]), ids)
    rlm.complete(table, 1, ridge=0, biases=False).save(folder / "ids.rlm")
    return (folder / "ids.rlm").read_bytes()


@pytest.mark.parametrize("has_list", [True, False])
def test_no_flip_in_the_directory_loses_the_ids(has_list, tmp_path):
    data = saved_with_ids([30, 10, 20], tmp_path)
    if not has_list:  # as earlier releases wrote it
        data = with_header(data, lambda header: header.pop("arrays"))
    name = data.rindex(b"row_ids.npy")
    around = range(8 * (name - 110), 8 * (name + 11))
    assert not harmful_flips(data, [*around, *range(8 * len(data) - 176, 8 * len(data))], tmp_path)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
def test_no_flip_anywhere_changes_the_result(path, tmp_path):
    data = path.read_bytes()
    bits = np.random.default_rng(0).integers(8 * len(data), size=40).tolist()
    assert not harmful_flips(data, bits, tmp_path)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
def test_each_array_must_have_its_type_and_shape(path, load):
    with np.load(path) as archive:
        arrays = dict(archive)
    for name in arrays.keys() - {"header"}:
        for wrong in (np.zeros(arrays[name].shape, "U3"), arrays[name][None, None]):
            with pytest.raises(ValueError, match=f"damaged: {name.split('_', 1)[-1]}|{name} "):
                load(written(np.savez, **arrays | {name: wrong}))
    with pytest.raises(ValueError, match="stray"):
        load(written(np.savez, **arrays, stray=np.ones(1)))


def test_an_array_that_the_header_lists_must_be_there(load, tmp_path):
    with np.load(io.BytesIO(saved_with_ids([30, 10, 20], tmp_path))) as archive:
        arrays = {name: x for name, x in archive.items() if name != "row_ids"}
    with pytest.raises(ValueError, match=r"damaged.*row_ids"):
        load(written(np.savez, **arrays))


@pytest.mark.parametrize(
    "label",
    [
        {"datetime64": [1, "U100000"]},
        {"timedelta64": [1, "(9999,9999)m8"]},
        {"fraction": "1e2000000"},
        {"decimal": "1e2000000"},
        {"period": [1, "D" * 99]},
        {"timestamp": ["2024-01-01T00:00:00+00:00", "dateutil//dev/zero", "ns"]},
    ],
    ids=lambda x: next(iter(x)),
)
def test_an_id_of_any_size_is_refused(label, load, tmp_path):
    data = saved_with_ids([*"abc"], tmp_path)
    with pytest.raises(ValueError, match="damaged"):
        load(with_header(data, lambda header: header.update(row_ids=[label, "b", "c"])))


@pytest.mark.parametrize(
    ("old", "new"), [("A-DEC", "Y-DEC"), ("H", "h"), ("15T", "15min"), ("S", "s"), ("Q-MAR",) * 2]
)
def test_periods_as_pandas_2_spelt_them(old, new, load, tmp_path):
    periods = pd.period_range("2020-01-01", periods=3, freq=new)
    stored = [{"period": [x.ordinal, old]} for x in periods]
    data = with_header(saved_with_ids(periods, tmp_path), lambda x: x.update(row_ids=stored))
    assert load(data).row_ids.tolist() == periods.tolist()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("series-v1", lambda x: x["grid"].update(weekdays=[9])),
        ("series-v1", lambda x: x["grid"].update(hours=[10**9])),
        ("posterior-table-v1", lambda x: x["marginals"][1].update(levels=[0, 17])),
        ("posterior-table-v1", lambda x: x["marginals"][0].update(levels=0)),
        ("posterior-factors-v2", lambda x: x.update(shape=[10**9, 8])),
    ],
    ids=range(5),
)
def test_a_header_that_contradicts_itself_is_refused(name, change, load):
    with pytest.raises(ValueError, match="damaged"):
        load(with_header((FILES / f"{name}.rlm").read_bytes(), change))


def test_a_model_may_be_packed_again_by_deflate_alone(load):
    def packed(method):
        with zipfile.ZipFile(SAVED[0]) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name), method)
        return file.getvalue()

    assert np.array_equal(load(packed(zipfile.ZIP_DEFLATED)).U, rlm.load(SAVED[0]).U)
    with pytest.raises(ValueError, match="packed again"):
        load(packed(zipfile.ZIP_BZIP2))


def test_the_next_writer_removes_what_a_killed_one_left(tmp_path):
    program = """
import sys
from rlm._storage.files import replacing
with replacing(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""
    for name in ("out.csv", "other.csv"):
        command = [sys.executable, "-P", "-c", program, tmp_path / name]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
            writer.stdout.readline()
            writer.kill()
            assert writer.wait() == KILLED
    assert len(os.listdir(tmp_path)) == 2
    with replacing(tmp_path / "out.csv") as slow:
        with replacing(tmp_path / "out.csv") as quick:  # which must leave the live draft alone
            quick.write(b"quick")
        slow.write(b"slow")
    assert (tmp_path / "out.csv").read_bytes() == b"slow"
    assert len(list(tmp_path.glob(".*.part"))) == 1


def test_a_draft_that_is_closed_but_not_yet_renamed_is_left_alone(tmp_path):
    with draft_for(tmp_path / "m") as first, draft_for(tmp_path / "m"):
        assert first.exists()
    assert os.listdir(tmp_path) == []


def test_saving_to_the_null_device():
    model = rlm.complete(holed((300, 200), 2)[1], 2, **PLAIN)
    require_writable(os.devnull)
    model.save(os.devnull)
    assert not os.path.isfile(os.devnull)


@posix
@pytest.mark.parametrize("suffix", [*MATRICES, ".rlm"])
def test_each_format_goes_through_a_named_pipe(suffix, tmp_path):
    os.mkfifo(pipe := tmp_path / f"pipe{suffix}")
    copy, table = tmp_path / f"copy{suffix}", holed((30, 20), 2, seen=1)[1]
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    if suffix == ".rlm":
        rlm.complete(table, 2, **PLAIN).save(pipe)
    else:
        write_array(str(pipe), table)
    reader.join()
    found = rlm.load(copy).to_dense() if suffix == ".rlm" else rlm.read(copy).values
    np.testing.assert_allclose(np.sort(found, None), np.sort(table, None), atol=1e-6)


@windows
@pytest.mark.parametrize("cause", ["open in a program.*close it", "read-only"])
def test_a_file_that_windows_will_not_replace_is_named_and_kept(cause, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", [0.01])
    (path := tmp_path / "m").write_bytes(b"old")
    require_writable(path)
    with open(path, "rb") as held:
        if cause == "read-only":
            held.close()
            path.chmod(0o444)
        with pytest.raises(PermissionError, match=cause):
            require_writable(path)
        with pytest.raises(PermissionError, match=cause) as caught, replacing(path) as file:
            file.write(b"new")
    assert caught.value.filename == str(path)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"old"]


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path):
    (path := tmp_path / "m").write_bytes(b"old")
    with open(path, "rb") as held, replacing(path) as file:
        file.write(b"new")
        (closing := threading.Timer(0.05, held.close)).start()
    closing.join()
    assert path.read_bytes() == b"new"


@posix
@pytest.mark.parametrize(("suffix", "room"), [("xlsx", 2000), ("xlsx", 200), ("parquet", 200)])
def test_a_full_disk_gives_one_error(suffix, room, tmp_path):
    program = f"""
import resource, sys
from rlm._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
sys.exit(main(["complete", "in.csv", "--rank", "1", "--output", "out.{suffix}"]))
"""
    wide(0, 4 if room == 2000 else 300).to_csv(tmp_path / "in.csv")
    command = [sys.executable, "-B", "-P", "-c", program]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert all(x.startswith("rlm: ") for x in done.stderr.splitlines()), done.stderr
    assert done.stderr.splitlines()[-1].startswith(f"rlm: error: out.{suffix}: ")
    assert os.listdir(tmp_path) == ["in.csv"]


def test_more_samples_than_the_memory_holds_are_refused():
    table = holed((30, 4), 1, noise=0.1)[1]
    with pytest.raises(ValueError, match=r"copies of the table would need.*fewer"):
        rlm.posterior(table).sample(table, 10**12)
