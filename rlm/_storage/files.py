"""Writing files whole or not at all, and reading NumPy's formats without trusting their sizes."""

import errno
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rlm._runtime.memory import require_memory
from rlm._storage.drafts import draft_for

PathLike = str | os.PathLike[str]
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
"""What unpacking a broken archive raises."""


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    try:
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            with open(path, "wb") as stream:  # a pipe or a device, which must not be replaced
                yield stream
            return
        with draft_for(target) as draft:
            with open(draft, "r+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


def require_writable(path: PathLike) -> None:
    """Checks that `path` can be written. Call it first, so that no work is lost to a typo."""
    folder = os.path.dirname(os.path.realpath(path))
    name = os.fspath(path)
    if os.path.isdir(path):
        raise IsADirectoryError(errno.EISDIR, "it is a folder; name a file", name)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", name)
    if not os.access(folder, os.W_OK):
        raise PermissionError(errno.EACCES, "its folder is not writable", name)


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
