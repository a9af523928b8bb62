"""Numbers that look random, and depend on an entry alone: not on its order, nor on its process."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.triplets import Triplets
from rlm._typing import Integers

Hashes = NDArray[np.uint64]


def mixed(bits: Hashes) -> Hashes:
    """In place, by SplitMix64's finaliser (Steele, Lea and Flood, 2014; Stafford's constants)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def label_keys(ids: NDArray[Any]) -> Integers:
    """Equal ids get equal keys, and others seldom do."""
    if ids.dtype != object:
        return ids.astype(np.int64)
    keys = (x if type(x) is int and abs(x) < 2**63 else zlib.crc32(repr(x).encode()) for x in ids)
    return np.fromiter(keys, np.int64, len(ids))


def cell_hashes(entries: Triplets, salt: int) -> Hashes:
    rows = entries.rows if entries.row_keys is None else entries.row_keys[entries.rows]
    return mixed(mixed(rows.astype(np.uint64) + np.uint64(salt)) + entries.cols.astype(np.uint64))


def fingerprint(entries: Triplets) -> str:
    total = 0
    for batch in entries.batches():
        hashes = cell_hashes(batch, 0)
        for numbers in (batch.values, batch.weights):
            if numbers is not None:
                hashes = mixed(hashes + numbers.astype(np.float64).view(np.uint64))
        total += int(hashes.sum())
    return f"{sum(entries.comm.allgather(total)) % 2**64:016x}"
