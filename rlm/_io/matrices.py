"""Matrix Market, .npz and .npy files, whose lines have positions and no labels."""

import io
import re
from typing import Any

import numpy as np

from rlm._data.triplets import Triplets, checked_triplets
from rlm._files import read_npy, read_npz
from rlm._io.limits import require_few_cells

_SIZE_LINE = re.compile(rb"^[ \t]*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t\r]*$", re.MULTILINE)
_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf(?:inity)?))"


def matrix_market(data: bytes) -> tuple[Any, str]:
    import scipy.io

    banner = data[: data.find(b"\n", 0, 1000)].decode("latin-1").lower().split()
    if len(banner) != 5:
        raise ValueError(
            "line 1: a Matrix Market banner needs an object, format, field and symmetry"
        )
    _, kind, form, field, symmetry = banner
    if kind != "matrix":
        raise ValueError(f"line 1: it holds a {kind}, not a matrix")
    if field == "pattern":
        raise ValueError("it is a pattern file, with positions but no values to complete")
    if field == "complex":
        raise ValueError("it holds complex values, and only real ones can be completed")
    if not (sizes := _SIZE_LINE.search(data)):
        raise ValueError("it has no line that gives the numbers of rows and columns")
    rows, cols = int(sizes[1]), int(sizes[2])
    # SciPy allocates what the header promises.
    promised = int(sizes[3] or 0) if form == "coordinate" else rows * (cols - 1) // 2
    if promised > len(data):
        raise ValueError(f"it is cut off: its header promises {promised:,} entries or more")
    if form == "array" and (rows * cols == 0 or (symmetry != "general" and rows != cols)):
        raise ValueError(f"a {symmetry} array of {rows} × {cols} has no entries to complete")
    _require_plain_numbers(data, sizes.end(), form == "coordinate", "integer" in field)
    try:
        matrix = scipy.io.mmread(io.BytesIO(data if data.endswith(b"\n") else data + b"\n"))
    except (OverflowError, RuntimeError, IndexError) as error:
        raise ValueError(str(error)) from None
    return matrix, f"Matrix Market ({form}, {field}, {symmetry})"


def _require_plain_numbers(data: bytes, start: int, indexed: bool, integer: bool) -> None:
    """SciPy reads what it can of a line, and would take 3,5 for 3."""
    line = (rb"\d+[ \t]+\d+[ \t]+" if indexed else b"") + (rb"[-+]?\d+" if integer else _NUMBER)
    end = re.compile(rb"(?:\s*+" + line + rb"[ \t\r]*+(?:\n|\Z))*+\s*+").match(data, start)
    assert end is not None
    if end.end() < len(data):
        number, text = data.count(b"\n", 0, end.end()) + 1, data[end.end() :][:60].splitlines()[0]
        expected = "a row, a column and " * indexed + ("an integer" if integer else "a number")
        raise ValueError(f"line {number}: expected {expected}, not {text.decode('latin-1')!r}")


def npy(data: bytes) -> tuple[Any, str]:
    return read_npy(io.BytesIO(data), len(data)), "a NumPy array"


def npz(data: bytes) -> tuple[Any, str]:
    arrays = read_npz(io.BytesIO(data))
    if "format" in arrays:
        return _sparse(arrays), "a SciPy sparse array"
    if len(arrays) == 1:
        return next(iter(arrays.values())), "a NumPy array"
    if {"rows", "cols", "values"} <= arrays.keys():
        listed = arrays["rows"], arrays["cols"], arrays["values"]
        shape = arrays["shape"].tolist() if "shape" in arrays else None
        return checked_triplets(listed, shape, arrays.get("weights")), "rows, cols and values"
    raise ValueError(
        f"it holds the arrays {', '.join(arrays) or '(none)'}; expected a SciPy sparse array, "
        "a single matrix, or rows, cols and values"
    )


def _sparse(arrays: dict[str, Any]) -> Any:
    """From arrays whose sizes are already checked, which `scipy.sparse.load_npz` cannot take."""
    import scipy.sparse

    form = arrays["format"].astype(str).item()
    if form not in ("coo", "csr", "csc"):
        raise ValueError(
            f"it is in {form.upper()} format, which pads with zeros that would count as observed; "
            "save a COO or CSR array of the observed entries"
        )
    try:
        shape, values = tuple(arrays["shape"].tolist()), arrays["data"]
        if form == "coo":
            index = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return scipy.sparse.coo_array((values, tuple(index)), shape=shape)
        build = scipy.sparse.csr_array if form == "csr" else scipy.sparse.csc_array
        starts = arrays["indptr"]
        if starts.dtype.kind not in "iu" or np.any(starts[1:] < starts[:-1]):
            # SciPy skips this test where the last is 0, and then writes out of bounds.
            raise ValueError("its sparse array is damaged: indptr must be integers that never fall")
        matrix = build((values, arrays["indices"], starts), shape=shape)
        matrix.check_format(full_check=True)
        return matrix
    except KeyError as error:
        raise ValueError(f"its sparse array lacks {error}") from None


def as_triplets(matrix: Any, missing: list[float]) -> Triplets:
    if isinstance(matrix, np.ndarray):
        require_few_cells(matrix.size)
    triplets = matrix if isinstance(matrix, Triplets) else checked_triplets(matrix)
    return triplets.take(~np.isin(triplets.values, missing)) if missing else triplets
