import io
import json
import warnings
import zipfile

import numpy as np
import pytest
from fuzz import FILES, attempt, targets

import rlm


@pytest.mark.parametrize("name", targets())
def test_a_damaged_file_gives_a_result_or_a_value_error(name, tmp_path):
    read, intact = targets()[name]
    (tmp_path / "intact").write_bytes(intact)
    with warnings.catch_warnings(action="ignore"):
        read(tmp_path / "intact")  # or a reader that refuses everything would pass
    accepted = [attempt(name, seed, tmp_path) for seed in range(60)]
    assert not all(accepted)


@pytest.mark.parametrize("path", sorted(FILES.glob("*.rlm")), ids=lambda path: path.name)
def test_a_model_that_lies_about_its_sizes_is_refused(path, tmp_path):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    for victim in members:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(lie := io.BytesIO(), header)
        with zipfile.ZipFile(tmp_path / "m.rlm", "w") as new:
            for name, content in members.items():
                new.writestr(name, lie.getvalue() if name == victim else content)
        with pytest.raises(ValueError, match="cut off"):
            rlm.load(tmp_path / "m.rlm")


def test_a_sparse_array_whose_offsets_fall_is_refused(tmp_path):
    arrays = {"data": np.ones(9), "indices": np.arange(9), "indptr": [0, 10**6, 0]}
    np.savez(tmp_path / "m.npz", format="csr", shape=[2, 9], **arrays)
    with pytest.raises(ValueError, match="never fall"):
        rlm.read(tmp_path / "m.npz")


def test_an_empty_array_with_a_huge_side_is_refused(tmp_path):
    with open(tmp_path / "m.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (0, 10**20)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="cut off"):
        rlm.read(tmp_path / "m.npy")


def test_a_report_of_the_wrong_types_is_refused(tmp_path):
    with np.load(FILES / "completion-v1.rlm") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    header["report"]["cost"] = {}
    np.savez(tmp_path / "m.npz", **arrays | {"header": np.array(json.dumps(header).encode())})
    with pytest.raises(ValueError, match="damaged"):
        rlm.load(tmp_path / "m.npz")
