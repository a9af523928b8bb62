"""What is not arithmetic: the import, a tiny solve, and Python's share of a large one.

python bench/overhead.py      The share needs Linux's perf.
"""

import collections
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import PLAIN, THREADS, begin, fastest, header, row

import rlm

COMPILED = tuple(f"{x.stem}." for x in Path(__file__).parents[1].glob("src/rlm/_core/*.pyx"))


def import_seconds() -> float:
    code = "import scipy.linalg, timeit; print(timeit.timeit('import rlm', number=1))"
    command = [sys.executable, "-c", code]
    return min(float(subprocess.check_output(command, cwd=tempfile.gettempdir())) for _ in range(5))


def shares() -> dict[str, float]:
    """Of the samples on one thread, by library."""
    planted = rlm.datasets.planted_matrix((20_000, 20_000), 10, 5)
    with tempfile.TemporaryDirectory() as folder:
        samples = f"{folder}/samples"
        with subprocess.Popen(
            ["perf", "record", "-q", "-t", str(os.getpid()), "-o", samples]
        ) as perf:
            time.sleep(1)
            fastest(5, rlm.complete, planted.triplets, 10, threads=1, **PLAIN)
            perf.send_signal(signal.SIGINT)
        report = subprocess.check_output(
            ["perf", "report", "-i", samples, "--sort", "dso", "-q"], text=True
        )
    found: dict[str, float] = collections.defaultdict(float)
    for share, library in (line.split()[:2] for line in report.splitlines() if line.strip()):
        ours = library.startswith(COMPILED) or "blas" in library
        kind = (
            "kernels and BLAS" if ours else "system" if "kernel" in library else "Python and NumPy"
        )
        found[kind] += float(share.rstrip("%"))
    return found


def main() -> None:
    begin()
    header("what", "figure")
    row("`import rlm`, after `scipy.linalg`", f"{import_seconds():.3f} s")
    tiny = rlm.datasets.planted_matrix((30, 30), 3, 3).triplets
    for threads in (1, THREADS):
        seconds = fastest(50, rlm.complete, tiny, 3, threads=threads, **PLAIN)[1]
        row(f"30 × 30, threads={threads}", f"{1e3 * seconds:.1f} ms")
    for kind, share in shares().items() if shutil.which("perf") else ():
        row(f"2 million entries: {kind}", f"{share:.1f}%")


if __name__ == "__main__":
    main()
