"""The numeric arrays of a MAT-file, as in MathWorks' *MAT-File Format*.

For Level 5, `scipy.io.loadmat` trusts the file's type codes and sizes, so one damaged byte can
crash it. Its reader of Level 4 is plain Python, and is used.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from rlm._runtime.memory import require_memory

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_STRUCT, _OBJECT, _SPARSE, _NUMERIC = 2, 3, 5, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
# A Level 4 file starts with five integers: a type below 2,000, the two sides, whether it is
# complex, and the length of the name that follows.
_LEVEL_4 = re.compile(
    rb"(.\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4]..{8}\0\0\0[\0\1]\0\0\0.)[A-Za-z][\w]*\0",
    re.DOTALL,
)

_Element = tuple[int, memoryview]


def is_matlab(data: bytes) -> bool:
    if data[_HEADER - 4 : _HEADER] in (b"\0\1IM", b"\1\0MI"):  # Octave's text differs
        return True
    return (data.startswith(b"MATLAB") and 0 in data) or _is_level_4(data)


def _is_level_4(data: bytes) -> bool:
    return bool(_LEVEL_4.match(data))


def read_matlab(data: bytes) -> dict[str, Any]:
    """Toolboxes keep a tensor's cells in a field of a struct, which is named `struct.field`."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("it is an HDF5 or MATLAB 7.3 file; save it with -v7, or as .npy")
    if _is_level_4(data):
        return _level_4(data)
    try:
        order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
        return {
            name: array
            for element in _elements(memoryview(data)[_HEADER:], order)
            for name, array in _arrays(_unpacked(element, order), order, "")
        }
    except (ValueError, TypeError, LookupError, struct.error, zlib.error, RecursionError) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None


def _level_4(data: bytes) -> dict[str, Any]:
    import scipy.io

    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(cast(Any, io.BytesIO(data)))
    except Exception as error:  # SciPy passes on whatever a damaged header leads to
        raise ValueError(f"it is cut off or damaged ({error})") from None
    return {name: x for name, x in variables.items() if x.dtype.kind in "iufc"}


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # up to four bytes share a word with their tag
            kind, size, start, place = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        else:
            start, place = place + 8, place + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(place, len(data)):
            raise ValueError(f"an element of {size:,} bytes does not fit")
        yield kind, data[start : start + size]


def _unpacked(element: _Element, order: str) -> _Element:
    if element[0] != _COMPRESSED:
        return element
    stream = zlib.decompressobj()
    kind, size = struct.unpack(f"{order}II", stream.decompress(element[1], 8))
    require_memory(size, "a variable", "use a machine with more")
    content = stream.decompress(stream.unconsumed_tail, size + 8)
    if not stream.eof:
        raise ValueError("a compressed variable does not end")
    return kind, memoryview(content)


def _arrays(element: _Element, order: str, name: str) -> Iterator[tuple[str, Any]]:
    def numbers(part: _Element) -> NDArray[Any]:
        return np.frombuffer(part[1], order + _TYPES[part[0]])

    if element[0] != _MATRIX:
        raise ValueError("a variable is not an array")
    if not (parts := list(_elements(element[1], order))):
        return
    flags = int(numbers(parts[0]).astype(np.uint32, casting="safe")[0])
    if (kind := flags & 0xFF) not in (_STRUCT, _OBJECT, _SPARSE, *_NUMERIC):
        return
    shape = numbers(parts[1]).astype(np.int64, casting="safe").tolist()
    name = name or bytes(parts[2][1]).decode("latin-1")
    if kind in _NUMERIC:
        values = (
            numbers(parts[3]) + 1j * numbers(parts[4]) if flags & _COMPLEX else numbers(parts[3])
        )
        if name:
            yield name, (values != 0 if flags & _LOGICAL else values).reshape(shape, order="F")
    elif kind == _SPARSE:
        if flags & _LOGICAL:  # MATLAB calls its values doubles, but writes bytes; all are true
            rows, starts = map(numbers, parts[3:5])
            yield name, _sparse(rows, starts, np.ones(len(rows), bool), shape=tuple(shape))
        elif not flags & _COMPLEX:
            yield name, _sparse(*map(numbers, parts[3:6]), shape=tuple(shape))
    elif math.prod(shape) == 1:
        length, names, *fields = parts[3 + (kind == _OBJECT) :]
        width = int(numbers(length).astype(np.int64, casting="safe")[0])
        for k, field in enumerate(fields):
            label = bytes(names[1][k * width : (k + 1) * width]).partition(b"\0")[0]
            yield from _arrays(field, order, f"{name}.{label.decode('latin-1')}")


def _sparse(*stored: NDArray[Any], shape: tuple[int, ...]) -> Any:
    from scipy.sparse import coo_array

    rows, starts, values = (x.astype(x.dtype.newbyteorder("=")) for x in stored)
    if not 0 <= (size := int(starts[-1])) <= len(rows) or starts[0]:
        raise ValueError("a sparse array has more entries than it stores")
    cols = np.repeat(np.arange(len(starts) - 1), np.diff(starts).tolist())
    return coo_array((values[:size], (rows[:size], cols)), shape=shape)
