"""Triplets in .npy files, mapped into memory and never copied."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.names import by_role
from rlm._data.triplets import Triplets, checked_triplets
from rlm._storage.files import PathLike, npy_header

_NAMES = ("rows", "cols", "values", "weights")


def mapped_vector(path: PathLike) -> NDArray[Any] | None:
    """None unless it is a .npy file of one dimension."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        if file.read(6) != b"\x93NUMPY":
            return None
        file.seek(0)
        shape, dtype = npy_header(file, os.fstat(file.fileno()).st_size)
        if len(shape) != 1:
            return None
        return np.memmap(file, dtype, "r", file.tell(), shape) if shape[0] else np.zeros(0, dtype)


def in_folder(folder: PathLike) -> Triplets:
    paths = [os.path.join(folder, f"{name}.npy") for name in _NAMES]
    vectors = [mapped_vector(path) for path in paths[: 3 + os.path.exists(paths[3])]]
    for name in (name for name, x in zip(_NAMES, vectors, strict=False) if x is None):
        raise ValueError(f"it is a folder, and has no vector in {name}.npy; name a file")
    return of_vectors(vectors)


def of_records(records: NDArray[Any]) -> Triplets:
    if len(fields := records.dtype.names or ()) not in (3, 4):
        raise ValueError(
            f"it has the fields {', '.join(fields)}; expected a row, a column, a value and perhaps "
            "a weight"
        )
    order = by_role(dict(enumerate(fields))) or by_role(dict(enumerate(fields)), 2)
    order += [x for x in range(len(fields)) if x not in order]
    return of_vectors([records[fields[x]] for x in order])


def of_vectors(vectors: Sequence[Any]) -> Triplets:
    return checked_triplets(tuple(vectors[:3]), None, vectors[3] if len(vectors) > 3 else None)
