"""Reading text and JSON against pandas, and filling a wide frame.

python bench/reading.py [ids] [shapes] [fill]
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
from common import begin, header, in_turns, row

import rlm

LINES = 10_000_000
PEAK = """
import sys, rlm
read = rlm.read
def status(key):
    return next(int(x.split()[1]) for x in open("/proc/self/status") if x.startswith(key))
before = status("VmRSS")
read(sys.argv[1])
print(1024 * (status("VmHWM") - before))
"""


def with_arrow(path: Path) -> list[pa.ChunkedArray]:
    """What a reader built on pyarrow would have to do at least."""
    return [x.dictionary_encode() for x in pyarrow.csv.read_csv(path).columns[:2]]


def ids(folder: Path) -> None:
    """A long CSV of ten million lines, with four kinds of id."""
    rng = np.random.default_rng(0)
    users, items = (pa.array(rng.integers(size, size=LINES)) for size in (200_000, 20_000))

    def named(prefix: str, ids: pa.Array) -> pa.Array:
        return pyarrow.compute.binary_join_element_wise(prefix, ids.cast(pa.string()), "")

    def hashed(ids: pa.Array) -> pa.Array:
        return pa.array([rng.bytes(11).hex() for _ in range(200_000)]).take(ids)

    kinds = {
        "integers": (users, items),
        "users such as u123456": (named("u", users), items),
        "user_123456 and item_12345": (named("user_", users), named("item_", items)),
        "22 random characters, both": (hashed(users), hashed(items)),
    }
    header("ids", "rlm.read", "pandas.read_csv", "ratio", "pyarrow, to codes")
    for kind, (rows, cols) in kinds.items():
        table = pa.table({"user": rows, "item": cols, "rating": rng.integers(1, 11, LINES) / 2})
        path = folder / "ratings.csv"
        pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
        readers = (partial(x, path) for x in (rlm.read, pd.read_csv, with_arrow))
        ours, theirs, arrow = in_turns(7, *readers)
        row(kind, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}", f"{arrow:.2f} s")


def wide_frame(height: int, width: int) -> pd.DataFrame:
    """Of rank 3 with noise, and a fifth of its cells empty."""
    rng = np.random.default_rng(0)
    values = 50 + 5 * rng.standard_normal((height, 3)) @ rng.standard_normal((3, width))
    values += rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.2] = np.nan
    rows = pd.Index([f"site {x}" for x in range(height)], name="site")
    return pd.DataFrame(values, rows, [f"v{x}" for x in range(width)])


def files(path: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Writes each in turn, and gives pandas' reader for it."""
    for height, width, decimals in (
        (2000, 2000, 4),
        (2000, 2000, 15),
        (2000, 2000, 1),
        (200_000, 20, 4),
        (200, 20_000, 4),
        (30, 8000, 15),
    ):
        wide_frame(height, width).round(decimals).to_csv(path)
        name = f"wide CSV, {height:,} × {width:,}, {decimals} decimals"
        yield name, partial(pd.read_csv, path, index_col=0)
    rng, lines = np.random.default_rng(0), 3_000_000
    users, items = rng.integers(200_000, size=lines), rng.integers(20_000, size=lines)
    long = pd.DataFrame({"user": users, "item": items, "rating": rng.integers(1, 11, lines) / 2})
    path.write_text(long.to_csv(index=False) + "\nSource: made up, 2024\n")
    # pandas' skipfooter needs its slow engine. A count of rows is its best way, if that is known.
    yield "long CSV, 3 million lines and a footnote", partial(pd.read_csv, path, nrows=lines)
    long[:1_000_000].to_json(path, orient="records", lines=True)
    yield "JSON lines, 1 million", partial(pd.read_json, path, lines=True)


def shapes(folder: Path) -> None:
    """The memory is what reading adds to the peak of a new process, the result included."""
    header("file", "size", "rlm.read", "pandas", "ratio", "memory, over the file's size")
    path = folder / "table"
    for name, with_pandas in files(path):
        ours, theirs = in_turns(5, partial(rlm.read, path), with_pandas)
        peak = int(subprocess.check_output([sys.executable, "-P", "-c", PEAK, path]))
        size = path.stat().st_size
        times = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}"
        row(name, f"{size / 1e6:.0f} MB", *times, f"{peak / size:.1f}")


def fill(_: Path) -> None:
    header("30 × 8,000 frame", "fit", "fill", "ratio")
    frame = wide_frame(30, 8000)
    tables = {
        "pandas": frame,
        "polars": pl.from_pandas(frame.reset_index()),
        "Arrow": pa.Table.from_pandas(frame),
    }
    for name, table in tables.items():
        model = rlm.complete(table)
        fitting, filling = in_turns(5, partial(rlm.complete, table), partial(model.fill, table))
        row(name, f"{fitting:.3f} s", f"{filling:.3f} s", f"{filling / fitting:.2f}")


def main() -> None:
    begin()
    parts = {x.__name__: x for x in (ids, shapes, fill)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
