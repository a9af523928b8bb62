"""Reading a CSV of ten million lines, against pandas.

python bench/reading.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
from common import begin, header, row, timed
from pandas import read_csv

import rlm

LINES = 10_000_000


def with_arrow(path: Path) -> list[pa.ChunkedArray]:
    """What a reader built on pyarrow would have to do at least."""
    return [x.dictionary_encode() for x in pyarrow.csv.read_csv(path).columns[:2]]


def main() -> None:
    begin()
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
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "ratings.csv")
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
            ours, theirs, arrow = np.median(
                [[timed(x, path)[1] for x in (rlm.read, read_csv, with_arrow)] for _ in range(7)],
                axis=0,
            )
        row(kind, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}", f"{arrow:.2f} s")


if __name__ == "__main__":
    main()
