"""A path, standard input or an open file, as unpacked bytes: whole, or a block at a time."""

import importlib
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import IO, Any

from rlm._io.limits import LONGEST_LINE, most_bytes, require_modest_expansion

BLOCK = 1 << 20  # bytes: small enough to stay in cache
_PACKINGS = {
    re.compile(rb"\x1f\x8b"): "gzip",
    re.compile(rb"BZh[1-9]1AY&SY"): "bz2",
    re.compile(rb"\xfd7zXZ"): "lzma",
}


class Irregular(Exception):
    """Something that a quick reader leaves to the careful one."""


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
    if module := _packing(data):
        return b"".join(_unpacked(io.BytesIO(data), len(data), module))
    return data


def is_plain_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(source)


def line_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """The unpacked content in blocks that end at a line feed, where they have one."""
    module, size = _packing(file.read(10)), file.seek(0, os.SEEK_END)
    file.seek(0)
    if not module:
        yield from _plain_blocks(file, size)
        return
    rest = b""
    for block in _unpacked(file, size, module):
        if len(block) < BLOCK:
            end = len(block)
        elif not (end := block.rfind(b"\n") + 1):
            if len(rest := rest + block) > LONGEST_LINE:
                raise Irregular
            continue
        yield rest + memoryview(block)[:end]
        rest = block[end:]
    if rest:
        yield rest


def _plain_blocks(file: IO[bytes], size: int) -> Iterator[bytes]:
    """Finds each block's end first, which saves a copy."""
    while (start := file.tell()) < size:
        file.seek(min(start + BLOCK, size))
        if len(file.readline(LONGEST_LINE)) == LONGEST_LINE:
            raise Irregular
        length = file.tell() - start
        file.seek(start)
        if not (block := file.read(length)):
            return
        yield block


def _packing(data: bytes) -> str | None:
    return next((module for mark, module in _PACKINGS.items() if mark.match(data)), None)


def _require_room(size: int) -> None:
    if size > most_bytes():
        raise ValueError(f"it is larger than the limit here of {most_bytes():,} bytes; split it")


def _whole(stream: IO[Any]) -> bytes:
    collected = io.BytesIO()
    while block := stream.read(BLOCK):
        collected.write(block.encode() if isinstance(block, str) else block)
        _require_room(collected.tell())
    return collected.getvalue()


def _unpacked(packed: IO[bytes], size: int, module: str) -> Iterator[bytes]:
    try:
        with importlib.import_module(module).open(packed) as file:
            while block := file.read(BLOCK):
                require_modest_expansion(size, file.tell())
                yield block
    except (ValueError, MemoryError, ImportError):
        raise
    except Exception as error:  # each module has errors of its own
        raise ValueError(f"its {module} data is cut off or damaged ({error})") from None
