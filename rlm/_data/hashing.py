"""Numbers that look random, and depend on an entry alone: not on its order, nor on its process."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.ids import composed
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
    keys = (
        x if type(x) is int and abs(x) < 2**63 else zlib.crc32(ascii(composed(x)).encode())
        for x in ids
    )
    return np.fromiter(keys, np.int64, len(ids))


def row_hashes(entries: Triplets, salt: int) -> Hashes:
    """One for each row of the matrix."""
    rows = np.arange(entries.shape[0]) if entries.row_keys is None else entries.row_keys
    return mixed(rows.astype(np.uint64) + np.uint64(salt))


def cell_hashes(entries: Triplets, of_rows: Hashes) -> Hashes:
    return mixed(of_rows.take(entries.rows) + entries.cols.astype(np.uint64))


def lowest_hashes(entries: Triplets, count: int, salt: int) -> Integers:
    """The places of this process's entries among the `count` of all with the lowest hashes."""
    bound = np.uint64(min(2**64 - 1, 2**64 * (count * 9 // 8 + 100) // entries.whole_size))
    of_rows, places, first = row_hashes(entries, salt), [np.zeros(0, np.int64)], 0
    for batch in entries.batches():
        places.append(first + np.flatnonzero(cell_hashes(batch, of_rows) <= bound))
        first += len(batch.rows)
    low = np.concatenate(places)
    hashes = cell_hashes(entries.take(low), of_rows)
    return low.compress(hashes <= np.sort(entries.comm.joined(hashes))[:count].max(initial=0))


def fingerprint(entries: Triplets) -> str:
    total, of_rows = 0, row_hashes(entries, 0)
    for batch in entries.batches():
        hashes = cell_hashes(batch, of_rows)
        for numbers in (batch.values, batch.weights):
            if numbers is not None:
                hashes = mixed(hashes + numbers.astype(np.float64).view(np.uint64))
        total += int(hashes.sum())
    return f"{sum(entries.comm.allgather(total)) % 2**64:016x}"
