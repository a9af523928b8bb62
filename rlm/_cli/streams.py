"""Standard output and standard error, made to act alike on all systems."""

import errno
import io
import os
import stat
import sys
from contextlib import suppress


def _streams() -> list[io.TextIOWrapper]:
    """Either may be absent, or something else that a caller has put in its place."""
    return [x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]


def prepare() -> None:
    """A pipe or a file gets the bytes that --output would write: UTF-8, and lines that end in LF.

    The locale's encoding, such as cp1252 on Windows, cannot spell every id. A terminal keeps its
    own, and PYTHONIOENCODING is obeyed.
    """
    is_chosen = bool(os.environ.get("PYTHONIOENCODING", "").partition(":")[0])
    for stream in _streams():
        if not stream.isatty():
            stream.reconfigure(encoding=None if is_chosen else "utf-8", newline="\n")
        stream.reconfigure(errors="backslashreplace")


def flush() -> None:
    for stream in _streams():
        stream.flush()


def is_closed_pipe(error: OSError) -> bool:
    """Windows may report one as an invalid argument."""
    if sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None:
        return any(map(_is_pipe, _streams()))
    return isinstance(error, BrokenPipeError)


def _is_pipe(stream: io.TextIOWrapper) -> bool:
    with suppress(OSError):
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    return False


def drop_unwritten() -> None:
    """Python would try again at exit to write it, and print a second error."""
    for stream in _streams():
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
