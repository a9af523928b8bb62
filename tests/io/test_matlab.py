import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import rlm
from rlm._io.formats.matlab import read_matlab

SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
CELLS = np.arange(24).reshape(2, 3, 4)


def saved(variables, compressed):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=compressed)
    return file.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "u1", "i8", "c16"])
def test_it_reads_what_scipy_writes(dtype, compressed):
    cells = CELLS.astype(dtype)
    variables = {"X": cells, "s": {"note": "text", "inner": {"data": cells}}, "c": 1}
    arrays = read_matlab(saved(variables, compressed))
    assert set(arrays) == {"X", "s.inner.data", "c"}
    assert np.array_equal(arrays["X"], cells)
    assert np.array_equal(arrays["s.inner.data"], cells)


@pytest.mark.skipif(not SAMPLES.exists(), reason="this SciPy comes without its test files")
@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_it_reads_what_matlab_writes_in_either_byte_order(version):
    path = SAMPLES / f"test3dmatrix_{version}.mat"
    found = read_matlab(path.read_bytes())["test3dmatrix"]
    assert np.array_equal(found, scipy.io.loadmat(path)["test3dmatrix"])


@settings(max_examples=500)
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 600), st.integers(0, 255)), max_size=3))
def test_damage_gives_an_error_or_arrays(compressed, changes):
    data = bytearray(saved({"X": CELLS / 2, "s": {"data": CELLS, "name": "abc"}}, compressed))
    for place, value in changes:
        data[120 + place % (len(data) - 120)] = value
    with contextlib.suppress(ValueError):
        assert all(x.nbytes <= 400 for x in read_matlab(bytes(data)).values())


@pytest.mark.skipif(not SAMPLES.exists(), reason="this SciPy comes without its test files")
@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")  # of SciPy's own reader
@pytest.mark.parametrize("name", ["logical_sparse", "testmatrix_4.2c_SOL2", "testsparse_4.2c_SOL2"])
def test_logical_sparse_arrays_and_level_4_as_matlab_writes_them(name):
    path = SAMPLES / f"{name}.mat"
    ((variable, found),) = read_matlab(path.read_bytes()).items()
    assert not (found != scipy.io.loadmat(path)[variable]).sum()
    assert len(rlm.read(path)) == found.size
