"""A path, standard input or an open file, as unpacked bytes."""

import importlib
import io
import os
import re
import sys
from typing import IO, Any

from rlm._io.limits import most_bytes, require_modest_expansion

_BLOCK = 1 << 24
_PACKINGS = {
    re.compile(rb"\x1f\x8b"): "gzip",
    re.compile(rb"BZh[1-9]1AY&SY"): "bz2",
    re.compile(rb"\xfd7zXZ"): "lzma",
}


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not hasattr(source, "read"):
        raise TypeError(f"path must be a path, '-' or an open file, not {type(source).__name__}")
    return str(getattr(source, "name", "the file"))


def content(source: Any) -> bytes:
    if not isinstance(source, str | os.PathLike):
        data = _whole(source)
    elif source == "-":
        data = _whole(sys.stdin.buffer)
    else:
        with open(source, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            _require_room(size)
            data = file.read() if size else _whole(file)
    for mark, module in _PACKINGS.items():
        if mark.match(data):
            return _unpacked(data, module)
    return data


def _require_room(size: int) -> None:
    if size > most_bytes():
        raise ValueError(f"it is larger than the limit here of {most_bytes():,} bytes; split it")


def _whole(stream: IO[Any]) -> bytes:
    collected = io.BytesIO()
    while block := stream.read(_BLOCK):
        collected.write(block.encode() if isinstance(block, str) else block)
        _require_room(collected.tell())
    return collected.getvalue()


def _unpacked(data: bytes, module: str) -> bytes:
    collected = io.BytesIO()
    try:
        with importlib.import_module(module).open(io.BytesIO(data)) as file:
            while block := file.read(_BLOCK):
                collected.write(block)
                require_modest_expansion(len(data), collected.tell())
    except (ValueError, MemoryError, ImportError):
        raise
    except Exception as error:  # each module has errors of its own
        raise ValueError(f"its {module} data is cut off or damaged ({error})") from None
    return collected.getvalue()
