"""Tries each stated limit on files, just under it and just over: python tests/at_the_limits.py

Each file is tried in a process of its own, under a cap on memory and on processor time. A file
under a limit must be read, and one over it must be refused with a message that names the limit.
The files are large, so this takes minutes, and is not part of `make test`. It needs Linux.
"""

import gzip
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

MEMORY = 8 << 30  # bytes
OUTPUT_MEMORY = 10 << 30  # for the largest output, of 100 million cells at 96 bytes each
SECONDS = 180
READ = """
import sys, rlm
try:
    rlm.read(sys.argv[1])
except ValueError as error:
    print(error, file=sys.stderr)
    sys.exit(2)
"""


def reading(path):
    return ["-c", READ, path]


def writing(path, output, *flags):
    options = ["--rank", "1", "--ridge", "1", "--threads", "1", *flags]
    return ["-m", "rlm", "complete", path, "--output", path.with_name(output), *options]


def long_cell(folder, excess):
    path = folder / "cell.csv"
    path.write_text(f'name,a,b\n"{"x" * (131_072 + excess)}",1.5,2.5\ny,3.5,4.5\n')
    return reading(path)


def many_cells_in_a_line(folder, excess):
    path = folder / "cells.csv"
    path.write_text((",".join(["1.5"] * (2**20 + excess)) + "\n") * 3)
    return reading(path)


def long_line(folder, excess):
    path, width = folder / "line.csv", 2**16
    line = ",".join(["1.5".ljust(width - 1)] * (2**26 // width)) + " " * (1 + excess)
    path.write_text(f"{line}\n{line}\n")
    return reading(path)


def _padded_table(path, size, opener):
    """A small table, with spaces in its cells that bring it to `size` bytes."""
    line = ("1.5".ljust(2**16) + ",2.5,3.5,4.5\n").encode()
    with opener(path, "wb") as file:
        for _ in range(size // len(line) - 1):
            file.write(line)
        file.write(b" " * (size % len(line)) + line)


def unpacking(folder, excess):
    path = folder / "packed.csv.gz"
    _padded_table(path, 2**28 + excess, gzip.open)
    assert 500 * path.stat().st_size < 2**28
    return reading(path)


def a_third_of_the_memory(folder, excess):
    path, size = folder / "whole.json", MEMORY // 3 + excess
    with open(path, "wb") as file:
        file.write(b"[[1.5, 2.5, 3.5, 4.5], [5.5, null, 7.5, 8.5]]")
        while left := size - file.tell():
            file.write(b"\n".rjust(min(left, 2**20)))
    return reading(path)


def sheet_that_is_read(folder, excess):
    """A diagonal has no blank row or column to leave out."""
    path, book = folder / "diagonal.xlsx", openpyxl.Workbook()
    for place in range(1, 10_001 + excess):
        book.active.cell(place, min(place, 10_000), place + 0.5)
    book.save(path)
    return reading(path)


def cells_of_a_table(folder, excess):
    path, width = folder / "full.parquet", 64
    columns = [np.arange(MEMORY // 64 // width + excess) % 1000 + 0.5] * width
    pq.write_table(pa.table(columns, names=[f"c{x}" for x in range(width)]), path)
    return reading(path)


def _corners(folder, rows, cols):
    path = folder / "corners.mtx"
    entries = f"1 1 1.5\n1 {cols} 2.5\n{rows} 1 3.5\n{rows} {cols} 4.5\n"
    path.write_text(f"%%MatrixMarket matrix coordinate real general\n{rows} {cols} 4\n{entries}")
    return path


def cells_written(folder, excess):
    return writing(_corners(folder, 10_000 + excess, 10_000), "out.mat")


def memory_for_the_output(folder, excess):
    """It counts the memory in use too, which is under a thirtieth of the cap."""
    rows = int(OUTPUT_MEMORY / 96 / 10_000 * (1 if excess else 0.97))
    return writing(_corners(folder, rows, 10_000), "out.npy")


def rows_of_a_written_sheet(folder, excess):
    return writing(_corners(folder, 2**20 + excess, 2), "out.xlsx")


def columns_of_a_written_sheet(folder, excess):
    return writing(_corners(folder, 2, 2**14 + excess), "out.xlsx")


def cell_of_a_written_sheet(folder, excess):
    path = folder / "label.csv"
    path.write_text(f"name,a,b\n{'x' * (32_767 + excess)},1.5,2.5\ny,3.5,\nz,1.5,2.5\n")
    return writing(path, "out.xlsx")


def side_of_a_matrix(folder, excess):
    """A model of so many rows is far over the cap, so the file at the limit is only read."""
    path = _corners(folder, 2**31 - 1 + excess, 2)
    return ["-m", "rlm", "complete", path] if excess else reading(path)


LIMITS = [
    long_cell,
    many_cells_in_a_line,
    long_line,
    unpacking,
    a_third_of_the_memory,
    sheet_that_is_read,
    cells_of_a_table,
    cells_written,
    memory_for_the_output,
    rows_of_a_written_sheet,
    columns_of_a_written_sheet,
    cell_of_a_written_sheet,
    side_of_a_matrix,
]


def set_caps(limit):
    memory = OUTPUT_MEMORY if limit in (cells_written, memory_for_the_output) else MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))


def ends_as_stated(limit, excess):
    with tempfile.TemporaryDirectory() as folder:
        child = subprocess.Popen(
            [sys.executable, *limit(Path(folder), excess)],
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: set_caps(limit),
        )
        last_line = ["", *child.stderr.read().splitlines()][-1]
        _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    as_stated = child.returncode == (2 if excess else 0)
    print(
        f"{'ok' if as_stated else 'FAILED':6} {limit.__name__}, {'over' if excess else 'at'}:",
        f"{usage.ru_utime + usage.ru_stime:.0f} s, {usage.ru_maxrss / 2**20:.1f} GiB.",
        last_line[:250] if child.returncode else "",
        flush=True,
    )
    return as_stated


if __name__ == "__main__":
    chosen = [x for x in LIMITS if x.__name__ in sys.argv[1:]] or LIMITS
    results = [ends_as_stated(limit, excess) for limit in chosen for excess in (0, 1)]
    sys.exit(not all(results))
