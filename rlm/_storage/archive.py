"""A saved result: an .npz archive of plain arrays and one JSON header, with no pickle."""

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._storage.files import PathLike, read_npz, replacing
from rlm._typing import Floats

Arrays = dict[str, NDArray[Any]]


class Format(NamedTuple):
    """One kind of saved result: the newest version that we read, and how to build the result."""

    newest_version: int
    build: Callable[[dict[str, Any], Arrays], Any]


def write(
    path: PathLike,
    name: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    encode: Callable[[Any], Any] = np.generic.item,
) -> None:
    whole = {"format": name, "version": version, **header}
    text = np.frombuffer(json.dumps(whole, default=encode).encode(), np.uint8)
    with replacing(path) as file:
        np.savez(file, **arrays, header=text)


def read(path: PathLike, formats: Mapping[str, Format]) -> Any:
    with open(path, "rb") as file:
        try:
            arrays = read_npz(file)
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
            if header.get("format") not in formats:
                raise ValueError("it is not a model that rlm saved")
            newest, build = formats[header["format"]]
            if header["version"] > newest:
                raise ValueError(
                    f"it has format version {header['version']}, from a newer rlm; "
                    f"this one reads up to version {newest}, so upgrade riemannian-lm"
                )
            return build(header, arrays)
        except ValueError as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
        except (
            KeyError,
            TypeError,
            AttributeError,
            IndexError,
            RecursionError,
            OverflowError,
        ) as error:
            raise ValueError(f"cannot load {os.fspath(path)}: it is damaged ({error!r})") from None


def floats(arrays: Arrays, name: str, *shape: int, dtype: Any = np.float64) -> Floats:
    """The saved array of this name, checked to be finite and of the given shape."""
    array = arrays[name]
    if array.dtype.kind != "f" or array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"it is damaged: {name} should be finite numbers of shape {shape}")
    return np.ascontiguousarray(array, dtype)
