"""FROSTT's .tns files, which have a line for each cell: its indices from 1, then its value."""

import io
import math
import re
import warnings
from collections.abc import Iterator

import numpy as np

from rlm._data.labels import Labels
from rlm._runtime.memory import require_memory
from rlm._tensors.cells import MOST_MODES, Cells, checked_cells
from rlm._typing import Floats, Integers

_FIRST_LINE = re.compile(rb"^[ \t]*([^#\s][^#\r\n]*)", re.MULTILINE)
_TWO_NUMBERS = re.compile(rb"[-+.\deE]+[ \t]+[-+.\deE]+(\s|$)")


def is_frostt(text: bytes) -> bool:
    """Whether the first line begins with numbers that spaces separate, or there is no line."""
    first = _FIRST_LINE.search(text)
    return first is None or bool(_TWO_NUMBERS.match(first[1]))


def frostt_tensor(
    text: bytes, shape: tuple[int, ...] | None, missing: bool | None
) -> Floats | Cells:
    """`missing` says that the unlisted cells are so, and not zeros. The result is then a list.

    None means that the user has not said.
    """
    table = _numbers(text)
    if not 3 <= (order := table.shape[1] - 1) <= MOST_MODES:
        raise _at(text, 0, f"expected 3 to {MOST_MODES} indices and a value, not {order} indices")
    indices = _indices(text, table[:, :-1], shape)
    sides = shape or tuple(int(x.max()) + 1 for x in indices)
    values = table[:, -1]
    if not missing:
        require_memory(
            8.0 * math.prod(sides),
            f"a dense {' × '.join(f'{x:,}' for x in sides)} tensor",
            "its unlisted cells count as zeros. If they are unknown, pass --unlisted missing",
        )
    if math.prod(sides) < 2**63:  # or else the fit finds them, though not their lines
        _refuse_repeats(text, np.ravel_multi_index(indices, sides))
    if missing:
        present = ~np.isnan(values)
        return checked_cells(
            [x[present] for x in indices], values[present], list(map(Labels, sides))
        )
    if missing is None and (zeros := math.prod(sides) - len(values)):
        message = (
            f"{zeros:,} of its {math.prod(sides):,} cells are not listed, and count as zeros. Pass "
            "--unlisted missing if they are unknown, or --unlisted zero to say that this is right."
        )
        warnings.warn(message, stacklevel=2)
    tensor = np.zeros(sides)
    tensor[tuple(indices)] = values
    return tensor


def frostt_positions(text: bytes, shape: tuple[int, ...]) -> list[Integers]:
    """The cells of a file whose lines may lack their values."""
    table = _numbers(text)
    if table.shape[1] - len(shape) not in (0, 1):
        raise _at(text, 0, f"expected {len(shape)} indices, and perhaps a value")
    return _indices(text, table[:, : len(shape)], shape)


def _numbers(text: bytes) -> Floats:
    if _FIRST_LINE.search(text) is None:
        raise ValueError("it lists no cells")
    try:
        return np.loadtxt(_lines(text), ndmin=2)
    except ValueError:
        raise _bad_line(text) from None


def _indices(text: bytes, given: Floats, shape: tuple[int, ...] | None) -> list[Integers]:
    """From 0."""
    if shape is not None and len(shape) != given.shape[1]:
        raise ValueError(
            f"its cells have {given.shape[1]} indices, but --shape has {len(shape)} sides"
        )
    indices = []
    for mode, column in enumerate(given.T):
        most = min(shape[mode], 2**31 - 1) if shape else 2**31 - 1
        valid = (column >= 1) & (column <= most) & (column == np.floor(column))
        if not valid.all():
            limit = f", within the shape {shape}" if shape else f" to {most:,}"
            raise _at(text, int(np.argmin(valid)), f"indices must be whole numbers from 1{limit}")
        indices.append(column.astype(np.int32) - 1)
    return indices


def _refuse_repeats(text: bytes, cells: Integers) -> None:
    if np.diff(np.sort(cells)).all():
        return
    by_cell = np.argsort(cells, kind="stable")
    repeats = by_cell[1:][np.diff(cells[by_cell]) == 0]
    raise _at(text, int(repeats.min()), "this cell is listed twice; keep one value for it")


def _lines(text: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _listed(text: bytes) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(_lines(text), 1):
        if fields := line.partition("#")[0].split():
            yield number, fields


def _at(text: bytes, row: int, fault: str) -> ValueError:
    number, fields = next(x for k, x in enumerate(_listed(text)) if k == row)
    return ValueError(f"line {number} ({' '.join(fields)[:60]!r}): {fault}")


def _bad_line(text: bytes) -> ValueError:
    width = len(next(_listed(text))[1])
    for row, (_, fields) in enumerate(_listed(text)):
        try:
            for field in fields:
                float(field.replace("_", "?"))  # Python alone takes 1_000
        except ValueError:
            return _at(text, row, "expected indices and a value, as numbers separated by spaces")
        if len(fields) != width:
            return _at(text, row, f"expected {width} numbers, as on the first line")
    return ValueError("its lines are not all of plain numbers")
