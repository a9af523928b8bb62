"""A saved result: an .npz archive of plain arrays and one JSON header, with no pickle.

Each member of a zip archive has a checksum, but the archive's directory has none. So the header
lists the arrays, and the directory is checked against that list and against its own count.
"""

import json
import os
import struct
import zipfile
from collections.abc import Callable, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from rlm._storage.files import DAMAGE, PathLike, read_npz, replacing
from rlm._storage.schema import Arrays, damaged
from rlm._typing import Floats

_END_OF_DIRECTORY = b"PK\x05\x06"
_LONGEST_END = 22 + 0xFFFF  # bytes: that record, and the longest comment after it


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
    whole = {"format": name, "version": version, "arrays": sorted(arrays), **header}
    text = np.frombuffer(json.dumps(whole, default=encode).encode(), np.uint8)
    with replacing(path) as file:
        np.savez(file, **arrays, header=text)


def read(path: PathLike, formats: Mapping[str, Format]) -> Any:
    with open(path, "rb") as file:
        try:
            return _built(file, formats)
        except ValueError as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
        except (LookupError, TypeError, AttributeError, RecursionError, ArithmeticError) as error:
            # The header has a value of another type than the one that we wrote.
            cause = damaged(f"{error!r:.200}")
            raise ValueError(f"cannot load {os.fspath(path)}: {cause}") from None


def _built(file: IO[bytes], formats: Mapping[str, Format]) -> Any:
    names = _member_names(file)
    arrays = read_npz(file) if "header.npy" in names else {}
    header = json.loads(arrays.pop("header").tobytes()) if arrays else {}
    if header.get("format") not in formats:
        raise ValueError("it is not a model that rlm saved")
    newest, build = formats[header["format"]]
    if header["version"] > newest:
        raise ValueError(
            f"it has format version {header['version']}, from a newer rlm; "
            f"this one reads up to version {newest}, so upgrade riemannian-lm"
        )
    listed = header.get("arrays", arrays)  # older files have no list
    if sorted(names) != sorted(f"{x}.npy" for x in [*listed, "header"]):
        odd = set(names) ^ {f"{x}.npy" for x in [*listed, "header"]}
        raise damaged(f"its members are not those that were saved; see {sorted(odd)!s:.200}")
    return build(header, arrays)


def _member_names(file: IO[bytes]) -> list[str]:
    """A wrong length in the directory can hide the members after it, which their count reveals."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _LONGEST_END))
        end = file.read()
        (count,) = struct.unpack_from("<H", end, end.rindex(_END_OF_DIRECTORY) + 10)
    except (*DAMAGE, struct.error) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    if count != min(len(members), 0xFFFF) or sum(x.compress_size for x in members) > size:
        raise damaged("its directory does not agree with its members")
    # zipfile unpacks bzip2 and LZMA without a bound on the size.
    if any(x.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for x in members):
        raise ValueError("it is damaged, or was packed again by a method other than deflate")
    return [x.orig_filename for x in members]


def floats(arrays: Arrays, name: str, dtype: Any = np.float64) -> Floats:
    """An array that has passed its schema, as the kernels need it."""
    return np.ascontiguousarray(arrays[name], dtype)
