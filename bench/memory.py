"""Peak memory above the input, at 20 million entries and rank 10. Linux only.

python bench/memory.py
"""

import re
from pathlib import Path

from common import PLAIN, THREADS, begin, header, row, timed

import rlm


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    begin()
    header("data", "bytes an entry", "time", "error")
    for noise, ridge in ((0.0, 0), (0.3, 1.0)):
        planted = rlm.datasets.planted_matrix((200_000, 200_000), 10, 5, noise=noise)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident("VmRSS")
        model, seconds = timed(
            rlm.complete, planted.triplets, 10, threads=THREADS, **PLAIN | {"ridge": ridge}
        )
        extra = (resident("VmHWM") - before) / len(planted.values)
        row(
            "noisy" if noise else "exact",
            f"{extra:.0f}",
            f"{seconds:.1f} s",
            f"{planted.error(model):.0e}",
        )


if __name__ == "__main__":
    main()
