"""Tensors in .npy, .npz, MATLAB and FROSTT .tns files, told apart by their content."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._io.formats.delimited import decoded
from rlm._io.formats.matlab import read_matlab
from rlm._io.source import content, source_name
from rlm._runtime.memory import require_memory
from rlm._storage.files import read_npy, read_npz
from rlm._typing import Floats

_MOST_MODES = 32  # of a NumPy array


def read_tensor(
    source: Any,
    variable: str | None = None,
    shape: tuple[int, ...] | None = None,
    unlisted: str | None = None,
) -> NDArray[Any]:
    try:
        data = content(source)
        if data.startswith(b"\x93NUMPY"):
            arrays = {variable or "": read_npy(io.BytesIO(data), len(data))}
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            arrays = read_npz(io.BytesIO(data))
        elif data.startswith((b"MATLAB", b"\x89HDF")):
            arrays = {x: y for x, y in read_matlab(data).items() if isinstance(y, np.ndarray)}
        else:
            return _frostt(decoded(data, None)[0].decode(), shape, unlisted == "missing")
        if shape or unlisted:
            raise ValueError("--shape and --unlisted are for .tns files; mark missing cells by NaN")
        return _chosen(arrays, variable)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read {source_name(source)}: {error}") from None


def _chosen(arrays: dict[str, NDArray[Any]], variable: str | None) -> NDArray[Any]:
    names = [x for x in arrays if arrays[x].ndim >= 3] if len(arrays) > 1 else list(arrays)
    if variable in arrays or (variable is None and len(names) == 1):
        return arrays[variable or names[0]]
    held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no arrays"
    raise ValueError(f"it holds {held}; name a tensor of order 3 or more with --variable")


def _frostt(text: str, shape: tuple[int, ...] | None, missing: bool) -> Floats:
    """A line a cell: its indices from 1, then its value."""
    lines = text.splitlines()
    if not any(line.partition("#")[0].strip() for line in lines):
        raise ValueError("it lists no cells")
    try:
        table = np.loadtxt(lines, ndmin=2)
    except ValueError:
        raise _bad_line(lines) from None
    if not 3 <= (order := table.shape[1] - 1) <= _MOST_MODES:
        raise _at(lines, 0, f"expected 3 to {_MOST_MODES} indices and a value, not {order} indices")
    if shape is not None and len(shape) != order:
        raise ValueError(f"its cells have {order} indices, but --shape has {len(shape)} sides")
    indices = table[:, :-1]
    valid = (indices >= 1) & (indices <= (shape or 2**53)) & (indices == np.floor(indices))
    if not valid.all():
        limit = f", within the shape {shape}" if shape else ""
        row = int(np.argmin(valid.all(axis=1)))
        raise _at(lines, row, f"indices must be whole numbers from 1{limit}")
    sides = shape or tuple(int(x) for x in indices.max(axis=0))
    size = " × ".join(f"{x:,}" for x in sides)
    require_memory(8.0 * math.prod(sides), f"a dense {size} tensor", "take a part of it")

    cells = np.ravel_multi_index(tuple(indices.T.astype(np.intp) - 1), sides)
    by_cell = np.argsort(cells, kind="stable")
    if len(repeats := by_cell[1:][np.diff(cells[by_cell]) == 0]):
        raise _at(lines, int(repeats.min()), "this cell is listed twice; keep one value for it")
    tensor = np.full(sides, np.nan if missing else 0.0)
    tensor.flat[cells] = table[:, -1]
    return tensor


def _listed(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        if fields := line.partition("#")[0].split():
            yield number, fields


def _at(lines: list[str], row: int, fault: str) -> ValueError:
    number, fields = next(x for k, x in enumerate(_listed(lines)) if k == row)
    return ValueError(f"line {number} ({' '.join(fields)[:60]!r}): {fault}")


def _bad_line(lines: list[str]) -> ValueError:
    width = len(next(_listed(lines))[1])
    for row, (_, fields) in enumerate(_listed(lines)):
        try:
            np.loadtxt([" ".join(fields)])
        except ValueError:
            return _at(lines, row, "expected indices and a value, as numbers separated by spaces")
        if len(fields) != width:
            return _at(lines, row, f"expected {width} numbers, as on the first line")
    return ValueError("it is not a .npy, .npz, .mat or .tns file")
