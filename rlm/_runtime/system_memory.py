"""What each system says of the machine's memory, and of this process's. All sizes are in bytes."""

import ctypes
import os
import sys
from pathlib import Path

if sys.platform == "win32":

    class _MachineStatus(ctypes.Structure):
        """MEMORYSTATUSEX."""

        _fields_ = (
            ("size", ctypes.c_uint32),
            ("load", ctypes.c_uint32),
            ("physical", ctypes.c_uint64),
            ("others", ctypes.c_uint64 * 6),
        )

    class _ProcessCounters(ctypes.Structure):
        """PROCESS_MEMORY_COUNTERS."""

        _fields_ = (
            ("size", ctypes.c_uint32),
            ("page_faults", ctypes.c_uint32),
            ("peak_resident", ctypes.c_size_t),
            ("resident", ctypes.c_size_t),
            ("pool_quotas", ctypes.c_size_t * 4),
            ("private", ctypes.c_size_t),
            ("peak_private", ctypes.c_size_t),
        )

    _KERNEL = ctypes.WinDLL("kernel32")
    _THIS_PROCESS = ctypes.c_void_p(-1)

    def installed_memory() -> int:
        """0 where that is unknown."""
        status = _MachineStatus(size=ctypes.sizeof(_MachineStatus))
        _KERNEL.GlobalMemoryStatusEx(ctypes.byref(status))
        return int(status.physical)

    def address_space_limit() -> int:
        """Not positive where there is none."""
        return 0

    def memory_in_use() -> int:
        """0 where that is unknown. Mapped files are left out, since the system can drop them."""
        counters = _ProcessCounters(size=ctypes.sizeof(_ProcessCounters))
        _KERNEL.K32GetProcessMemoryInfo(_THIS_PROCESS, ctypes.byref(counters), counters.size)
        # The first counts mapped files too, and the second pages that were never touched.
        return int(min(counters.resident, counters.private))

else:
    import resource

    class _MacUsage(ctypes.Structure):
        """rusage_info_v0, of macOS's <sys/resource.h>."""

        _fields_ = (
            ("uuid", ctypes.c_uint8 * 16),
            ("others", ctypes.c_uint64 * 7),
            ("footprint", ctypes.c_uint64),
            ("start_and_exit_times", ctypes.c_uint64 * 2),
        )

    def installed_memory() -> int:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

    def address_space_limit() -> int:
        return resource.getrlimit(resource.RLIMIT_AS)[0]

    def memory_in_use() -> int:
        if sys.platform == "darwin":
            usage, version = _MacUsage(), 0
            ctypes.CDLL(None).proc_pid_rusage(os.getpid(), version, ctypes.byref(usage))
            return int(usage.footprint)
        try:
            resident, shared = map(int, Path("/proc/self/statm").read_text().split()[1:3])
        except OSError:
            return 0
        return (resident - shared) * os.sysconf("SC_PAGE_SIZE")
