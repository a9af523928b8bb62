"""How many cores this process has been given: by its affinity, its cgroups and Slurm."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# The files that hold a quota and its period, in each version of cgroups.
_QUOTA_FILES = {"cgroup2": ["cpu.max"], "cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}


def usable_cores() -> int:
    """The most threads that this process can run at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, quota()))


def allotted_cores(processes: int) -> int:
    """The cores for each of `processes` on this machine.

    Slurm may not enforce its allocation, so that is read from its environment variables.
    """
    machine = int(min(os.cpu_count() or 1, quota()))
    shared = min(machine, count_in_environment("SLURM_CPUS_ON_NODE") or machine) // processes
    return max(1, min(shared, count_in_environment("SLURM_CPUS_PER_TASK") or shared))


def count_in_environment(name: str) -> int | None:
    """The first number in a variable such as `OMP_NUM_THREADS`, if it is a positive integer."""
    first = os.environ.get(name, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) > 0 else None


@functools.cache
def quota(process: Path = Path("/proc/self")) -> float:
    """The CPU quota in cores: the tightest of the process's cgroup and all those above it."""
    least = math.inf
    for folder, names in _cgroups(process):
        try:
            time, period = map(int, " ".join((folder / x).read_text() for x in names).split())
        except (OSError, ValueError):
            continue  # it has no quota
        if time > 0 and period > 0:
            least = min(least, math.ceil(time / period))
    return least


def _cgroups(process: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder that may hold a quota. The formats are those of cgroups(7) and proc(5)."""
    try:
        memberships, mounts = (
            os.fsdecode((process / name).read_bytes()) for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    groups = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for controllers, path in re.findall(r"(?m)^\d+:([^:]*):(.*)", memberships)
        if not controllers or "cpu" in controllers.split(",")
    }
    for root, point, kind in re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", mounts):
        if kind in groups:
            # A container may see only the part of the tree that starts at `root`.
            inside = groups[kind].is_relative_to(root)
            own = groups[kind].relative_to(root) if inside else PurePosixPath()
            yield from ((Path(point, x), _QUOTA_FILES[kind]) for x in (own, *own.parents))
