"""Refuses work that cannot fit in memory, before anything is allocated."""

import contextlib
from pathlib import Path

from rlm._runtime.system_memory import address_space_limit, installed_memory, memory_in_use

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_ALWAYS_FITS = 1 << 26  # requests up to this many bytes are not checked
_NO_LIMIT = 1 << 46  # the limit in bytes where the system reports none


def memory_limit(processes: int = 1) -> int:
    """The least of the machine's memory, the container's limit and the address-space limit."""
    limits = [_NO_LIMIT, installed_memory() // processes, address_space_limit()]
    for path in _container_limit_files():
        try:
            limits.append(int(path.read_text()) // processes)
        except (OSError, ValueError):
            continue  # no container, or one without a limit
    return min(limit for limit in limits if limit > 0)


def _container_limit_files() -> list[Path]:
    """The files that may hold a memory limit, in either version of cgroups.

    A batch system sets its limit on the job's own control group, or on one above it.
    """
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group_path = line.split(":", 2)
            if controllers in ("", "memory"):
                own = Path(group_path.lstrip("/"))
                groups += [own, *own.parents]
    return [
        path
        for group in dict.fromkeys(groups)
        for path in (
            _CGROUPS / group / "memory.max",
            _CGROUPS / "memory" / group / "memory.limit_in_bytes",
        )
    ]


def require_memory(needed: float, what: str, remedy: str, processes: int = 1) -> None:
    """Raises ValueError unless `needed` more bytes fit, where `processes` share the machine."""
    if needed > _ALWAYS_FITS:
        used = memory_in_use()
        limit = memory_limit(processes)
        if needed + used > limit:
            raise ValueError(
                f"{what} would need about {needed / 1e9:,.1f} GB of memory beside the "
                f"{used / 1e9:,.1f} GB in use, and the limit here is {limit / 1e9:,.1f} GB; "
                + remedy
            )
