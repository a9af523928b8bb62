""".npy, .npz and .mat files, whose lines have positions and no labels."""

import io
from typing import Any

import numpy as np

from rlm._data.triplets import Triplets, checked_triplets
from rlm._io.limits import require_few_cells
from rlm._storage.files import read_npy, read_npz


def npy(data: bytes) -> tuple[Any, str]:
    return read_npy(io.BytesIO(data), len(data)), "a NumPy array"


def npz(data: bytes, variable: str | None) -> tuple[Any, str]:
    arrays = read_npz(io.BytesIO(data))
    if variable is not None:
        return chosen_matrix(arrays, variable)
    if "format" in arrays:
        return _sparse(arrays), "a SciPy sparse array"
    if len(arrays) == 1:
        return next(iter(arrays.values())), "a NumPy array"
    if {"rows", "cols", "values"} <= arrays.keys():
        listed = arrays["rows"], arrays["cols"], arrays["values"]
        shape = arrays["shape"].tolist() if "shape" in arrays else None
        return checked_triplets(listed, shape, arrays.get("weights")), "rows, cols and values"
    return chosen_matrix(arrays, None)


def chosen_matrix(arrays: dict[str, Any], variable: str | None) -> tuple[Any, str]:
    names = [x for x, array in arrays.items() if array.ndim == 2 and min(array.shape) > 1]
    numeric = [x for x in names if arrays[x].dtype != bool]
    if len(numeric) == 1 and not any(_masks(arrays[x], arrays[numeric[0]]) for x in names):
        names = numeric
    if variable in arrays or (variable is None and len(names) == 1):
        return arrays[name := variable or names[0]], f"the matrix {name!r}"
    held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no arrays"
    advice = "choose a matrix with the option variable" if names else "expected a matrix"
    raise ValueError(f"it holds {held}; {advice}")


def _masks(flags: Any, matrix: Any) -> bool:
    """Whether `flags` may be what tells the gaps of a matrix that has none of its own."""
    is_alike = flags.dtype == bool and flags.shape == matrix.shape
    is_numeric = isinstance(matrix, np.ndarray) and matrix.dtype.kind in "iuf"
    return bool(is_alike and is_numeric and not np.isnan(matrix).any())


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
