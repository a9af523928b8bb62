"""What was built, and what it runs on."""

import platform
import re
from pathlib import Path

from rlm._core.dispatch import available_paths, vector_path
from rlm._runtime import accelerate
from rlm._runtime.blas import blas_libraries
from rlm._runtime.threads import thread_count


def configuration() -> dict[str, str]:
    from importlib.metadata import version  # slow to import, and seldom needed

    blas = {f"{x['internal_api']} {x['version']}" for x in blas_libraries().info()}
    if not blas and accelerate.controllers():
        blas = {"accelerate"}
    return {
        "rlm": version("riemannian-lm"),
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "platform": platform.platform(),
        "processor": _processor(),
        "vector path": f"{vector_path()} (available: {', '.join(available_paths())})",
        "threads": str(thread_count()),
        "BLAS": ", ".join(sorted(blas)) or "unknown",
    }


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    if listing.exists() and (name := re.search(r"model name\s*: (.*)", listing.read_text())):
        return name[1]
    return platform.processor() or platform.machine()


def show_config() -> None:
    """Print how rlm was built, and what it runs on.

    The lines give the versions of rlm, Python, NumPy and SciPy, the platform, the processor and its
    vector path, the default number of threads, and the BLAS.

    Examples
    --------
    >>> import rlm
    >>> rlm.show_config()  # doctest: +ELLIPSIS
    rlm: ...
    vector path: ...
    BLAS: ...
    """
    for name, value in configuration().items():
        print(f"{name + ':':<13}{value}")
