"""Writing files whole or not at all, and reading NumPy's formats without trusting their sizes."""

import errno
import io
import math
import os
import shutil
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from rlm._runtime.memory import require_memory
from rlm._storage.drafts import draft_for

PathLike = str | os.PathLike[str]
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
"""What unpacking a broken archive raises."""
# Seconds between tries to replace a file on Windows, where a virus scanner may hold it briefly.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5)


class _Stream(io.BufferedIOBase):
    """Offers writing alone. The null device claims to seek, but its position is always 0."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    try:
        if _is_pipe_or_device(path):  # which must not be replaced
            with open(path, "wb") as device:
                yield cast(IO[bytes], _Stream(device))
            return
        with draft_for(target) as draft:
            with open(draft, "r+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _move(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _is_pipe_or_device(path: PathLike) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _move(source: Path, target: Path) -> None:
    if not target.is_file():
        os.replace(source, target)
    elif sys.platform == "win32":
        _replace_on_windows(source, target)
    else:
        shutil.copymode(target, source)
        os.replace(source, target)


def _replace_on_windows(source: PathLike, target: PathLike) -> None:
    """Windows replaces no file that is read-only or open, and says only that access is denied."""
    name = os.fspath(target)
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only; change that, or the name", name)
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            os.replace(source, target)
            return
    cause = "it is open in a program, or is not yours to replace; close it, or choose another name"
    raise PermissionError(errno.EACCES, cause, name)


def require_writable(path: PathLike) -> None:
    """Checks that `path` can be written. Call it first, so that no work is lost to a typo."""
    if _is_pipe_or_device(path):
        return
    folder = os.path.dirname(os.path.realpath(path))
    name = os.fspath(path)
    if os.path.isdir(path):
        raise IsADirectoryError(errno.EISDIR, "it is a folder; name a file", name)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", name)
    if not os.access(folder, os.W_OK):
        raise PermissionError(errno.EACCES, "its folder is not writable", name)
    if sys.platform == "win32" and os.path.isfile(path):
        _replace_on_windows(path, path)  # which changes nothing, and fails as the writing would


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Reads an array's shape and type, and checks that it fits in the file's `size` bytes."""
    npy = np.lib.format
    try:
        if npy.read_magic(file) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
    except Exception as error:  # NumPy parses the header as Python, which can fail in many ways
        raise ValueError("an array's header is damaged") from error
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are not safe to load")
    needed = math.prod(shape) * max(dtype.itemsize, 1)
    if not all(0 <= side < 2**62 for side in shape) or needed > size - file.tell():
        raise ValueError(f"it is cut off: an array of shape {shape} needs {needed:,} bytes")
    return shape, dtype


def read_npy(file: IO[bytes], size: int) -> NDArray[Any]:
    shape, dtype = npy_header(file, size)
    needed = math.prod(shape) * dtype.itemsize
    require_memory(needed, f"an array of shape {shape}", "use a machine with more")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
            if len({x.header_offset for x in archive.infolist()}) < len(archive.infolist()):
                raise zipfile.BadZipFile("two of its arrays start at one place")
            require_memory(
                sum(x.file_size for x in members), "its arrays", "use a machine with more"
            )
            arrays = {}
            for member in members:
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as content:
                    arrays[name] = read_npy(content, member.file_size)
                    if content.read(1):  # reaching the end checks the CRC
                        raise ValueError(f"it is damaged: {name} is longer than its shape")
            return arrays
    except DAMAGE as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
