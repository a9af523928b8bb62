"""Matrix Market files, as in Boisvert, Pozo and Remington, NISTIR 5935 (1996)."""

import inspect
import io
import re
from typing import Any

_SIZE_LINE = re.compile(rb"^[ \t]*(\d+)[ \t]+(\d+)(?:[ \t]+(\d+))?[ \t\r]*$", re.MULTILINE)
_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf(?:inity)?))"


def is_matrix_market(data: bytes) -> bool:
    return b"%matrixmarket" in data[:200].replace(b"\0", b"").lower()


def matrix_market(data: bytes) -> tuple[Any, str]:
    from scipy.io import mmread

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
    if form == "array" and (rows * cols == 0 or (symmetry != "general" and rows != cols)):
        raise ValueError(f"a {symmetry} array of {rows} × {cols} has no entries to complete")
    _require_plain_numbers(data, sizes.end(), form == "coordinate", "integer" in field)
    # SciPy refuses a plus sign and Fortran's 1D3, and pads a symmetric array that is cut off.
    body = data[sizes.end() :].translate(bytes.maketrans(b"dD", b"ee"), b"+")
    if form == "coordinate":
        promised = int(sizes[3] or 0)
        is_cut = promised > len(body)
    else:
        triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        promised = rows * cols if symmetry == "general" else triangle
        is_cut = promised > sum(1 for _ in re.finditer(rb"\S+", body))
    if is_cut:
        raise ValueError(f"it is cut off: its header promises {promised:,} entries")
    arguments: Any = (
        {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    )
    try:
        matrix = mmread(io.BytesIO(data[: sizes.end()] + body + b"\n"), **arguments)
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
