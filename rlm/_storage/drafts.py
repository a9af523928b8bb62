"""The hidden file that is written beside a target, and takes its place once it is complete.

A process that is killed leaves its draft behind. Drafts are named after their target and locked
while they are written, so the next writer of that target can tell and remove the abandoned ones.
"""

import hashlib
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def draft_for(target: Path) -> Iterator[Path]:
    """A new, empty file. It is removed at the end, unless it has been renamed."""
    prefix = f".rlm-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"
    with suppress(OSError):  # a folder may allow writing but not listing
        for name in os.listdir(target.parent):
            if name.startswith(prefix) and name.endswith(".part"):
                _remove_if_abandoned(target.with_name(name))
    while True:
        draft = target.with_name(f"{prefix}{secrets.token_hex(6)}.part")
        try:
            with _claimed(draft):
                if draft.exists():  # or another writer came between its creation and its lock
                    yield draft
                    return
        finally:
            with suppress(OSError):
                draft.unlink()


if sys.platform == "win32":
    # A file that is open cannot be renamed here, so the lock is a second file. The system removes
    # that one when it is closed, even if the process is killed.

    @contextmanager
    def _claimed(draft: Path) -> Iterator[None]:
        lock = os.open(draft.with_suffix(".lock"), os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        try:
            draft.touch(exist_ok=False)
            yield
        finally:
            os.close(lock)

    def _remove_if_abandoned(draft: Path) -> None:
        with suppress(OSError):
            if not draft.with_suffix(".lock").exists():
                draft.unlink()

else:
    import fcntl

    @contextmanager
    def _claimed(draft: Path) -> Iterator[None]:
        with open(draft, "xb") as file:
            with suppress(OSError):  # on a file system without locks, no draft is removed
                fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _remove_if_abandoned(draft: Path) -> None:
        with suppress(OSError), open(draft, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.unlink()
