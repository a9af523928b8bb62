"""Values that stand so far from the others that they are hardly measurements."""

import re
from collections.abc import Iterator

import numpy as np

from rlm._data.triplets import Triplets
from rlm._typing import Floats

_CODE = re.compile(
    r"-?9+(\.9+)?|-?9+[78]|-?88+|-?77+|-1|-[1-9]00+|-32768|-?32767|65535|-?(1|9\.96921|3\.40282\d*)e\+[23]\d"
)
_SAMPLE = 100_000  # entries
_MOST_COLUMNS_APART = 200
_FEWEST_OTHERS = 20  # distinct values; fewer say little of their range
_ISOLATED = 10  # times the range of all the others


def suspected_codes(entries: Triplets) -> dict[float, float]:
    """Numbers that may mean "missing", each with its share of all the values."""
    sample = _sample_of(entries)
    codes = dict.fromkeys(code for values in _groups(sample) for code in _codes_in(values))
    return {code: float(np.mean(sample.values == code)) for code in codes}


def isolated_values(entries: Triplets) -> Iterator[float]:
    """A least or greatest value that dwarfs the range of the others, whatever its digits."""
    for values in _groups(_sample_of(entries)):
        distinct = np.unique(values).tolist()
        if len(distinct) <= _FEWEST_OTHERS:
            continue
        if distinct[1] - distinct[0] > _ISOLATED * (distinct[-2] - distinct[1]):
            yield distinct[0]
        if distinct[-1] - distinct[-2] > _ISOLATED * (distinct[-2] - distinct[1]):
            yield distinct[-1]


def _sample_of(entries: Triplets) -> Triplets:
    return entries.take(slice(None, None, 1 + len(entries.values) // _SAMPLE))


def _groups(sample: Triplets) -> list[Floats]:
    """All the values, and then each column's if the columns are few."""
    if sample.shape[1] > _MOST_COLUMNS_APART:
        return [sample.values]
    order = np.argsort(sample.cols.astype(np.uint8), kind="stable")
    return [sample.values, *np.split(sample.values[order], np.cumsum(np.bincount(sample.cols)))]


def _codes_in(values: Floats) -> Iterator[float]:
    """Numbers that surveys and sensors use for "missing", where they stand apart from the rest."""
    distinct, counts = np.unique(values, return_counts=True)
    ends = sorted({*range(len(distinct))[:2], *range(len(distinct))[-3:]})
    suspects = [x for x in ends if _CODE.fullmatch(f"{distinct[x]:.7g}")]
    if not suspects:
        return
    rest = np.delete(distinct, suspects)
    if len(rest) < 2 or np.delete(counts, suspects).sum() < 4:
        return
    low, high = float(rest[0]), float(rest[-1])
    bulk = float(np.quantile(np.abs(np.repeat(rest, np.delete(counts, suspects))), 0.95))
    for code, count in zip(distinct[suspects].tolist(), counts[suspects].tolist(), strict=True):
        is_far = (
            max(low - code, code - high) > (1 if count > 1 else 4) * (high - low) and abs(code) >= 9
        )
        lacks_sign = code < 0 <= low and low - code > 1 and (count > 2 or code < -9)
        is_frequent = count > max(2, 0.02 * len(values)) and abs(code) > max(4 * bulk, 8)
        if is_far or lacks_sign or is_frequent:
            yield code
