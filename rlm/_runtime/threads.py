"""How many threads to use."""

import threadpoolctl

from rlm import _checks
from rlm._runtime.allocation import allotted_cores, count_in_environment, usable_cores

# Below this many multiply-adds per thread in a pass, waking a thread costs more than it saves.
_WORK_PER_THREAD = 150_000


class _PoolController(threadpoolctl.LibController):  # type: ignore[misc]
    """Our threads follow the limits that users set for OpenMP's, as they do `OMP_NUM_THREADS`."""

    user_api = "openmp"
    internal_api = "rlm"
    filename_prefixes = ("rlm_pool.",)
    check_symbols = ("PyInit_rlm_pool",)
    limit: int | None = None

    def get_num_threads(self) -> int:
        return thread_count()

    def set_num_threads(self, num_threads: int) -> None:
        # When a `threadpool_limits` block ends, it sets the number from before the block. If that
        # is the default, it is not stored as a limit, since the default may change later.
        _PoolController.limit = None
        if num_threads > 0 and num_threads != thread_count():
            _PoolController.limit = num_threads

    def get_version(self) -> None:
        return None


threadpoolctl.register(_PoolController)


def thread_count(threads: object = None, processes: int = 1) -> int:
    """The `threads` argument, checked and resolved. More than the cores would only slow us.

    By default, the `processes` on this machine divide its cores. joblib tells its workers their
    share by `OMP_NUM_THREADS`.
    """
    if threads is None:
        asked = _PoolController.limit or count_in_environment("OMP_NUM_THREADS")
        threads = asked or allotted_cores(processes)
    return min(_checks.integer("threads", threads, 1), usable_cores())


def threads_for(work: int, threads: int) -> int:
    """How many of `threads` are worth waking for a pass of `work` multiply-adds."""
    return max(1, min(threads, work // _WORK_PER_THREAD))
