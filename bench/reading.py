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


def main() -> None:
    begin()
    rng = np.random.default_rng(0)
    users, items = (pa.array(rng.integers(size, size=LINES)) for size in (200_000, 20_000))
    named = pyarrow.compute.binary_join_element_wise("u", users.cast(pa.string()), "")
    header("ids", "rlm.read", "pandas.read_csv", "ratio")
    for kind, ids in (("integers", users), ("text", named)):
        table = pa.table({"user": ids, "item": items, "rating": rng.integers(1, 11, LINES) / 2})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "ratings.csv")
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
            ours, theirs = np.median(
                [[timed(x, path)[1] for x in (rlm.read, read_csv)] for _ in range(3)], axis=0
            )
        row(kind, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
