"""What a column of a table looks like: its repeats by all its cells, and the rest by a sample."""

import re
from functools import cached_property

import numpy as np

from rlm._data.names import names_ids, names_times
from rlm._io.options import Options
from rlm._io.tables.cells import (
    is_missing,
    is_number,
    is_suppressed,
    is_whole,
    quantity,
    whole_number,
)
from rlm._io.tables.grid import Grid

_SAMPLE_CELLS = 100_000
_SERIAL = re.compile(r"[A-Za-z][\w ./-]{0,14}\d{3}|\d{3,}-\d+|\d{4,}[A-Za-z]\w?|\+[\d ]{9,}")


class Profile:
    def __init__(self, body: Grid, column: int, name: str, options: Options) -> None:
        self.name, self.codes = name, body.codes[:, column]
        self._step = 1 + len(self.codes) // max(100, _SAMPLE_CELLS // body.codes.shape[1])
        self.cells: list[str] = body.texts[self.codes[:: self._step]].tolist()
        holes = {x for x in set(self.cells) if is_missing(x, options.missing_texts)}
        self.present = [x for x in self.cells if x not in holes]
        self.has_holes = bool(holes)

    @cached_property
    def is_text(self) -> bool:
        """A few stray texts make a broken column of numbers, and not one of text."""
        sample = [x for x in self.present[:300] if not is_suppressed(x)] or self.present[:1]
        return 2 * sum(quantity(x) is not None for x in sample) < len(sample)

    @cached_property
    def is_whole(self) -> bool:
        return all(map(is_whole, self.present))

    @property
    def is_padded(self) -> bool:
        return self.is_whole and any(x[0] == "0" and x[1:].isdigit() for x in self.present)

    @cached_property
    def could_be_ids(self) -> bool:
        """A rare empty cell is a broken line of a long table, and must not make it a wide one."""
        empty = self.cells.count("")
        if 20 * empty > len(self.cells):
            return False
        if self.is_text:
            return True
        has_measures = any(not is_whole(x) and quantity(x) for x in self.present)
        return not has_measures and len(self.present) + empty == len(self.cells)

    @cached_property
    def distinct(self) -> int:
        return len(np.unique(self.codes))

    @property
    def repeats(self) -> bool:
        return self.distinct < len(self.codes)

    @property
    def recurs(self) -> bool:
        """More than by a chance double."""
        return self.distinct <= 0.6 * len(self.codes)

    @property
    def is_time(self) -> bool:
        is_long = self.is_whole and bool(self.present) and all(len(x) >= 9 for x in self.present)
        return is_long or names_times(self.name)

    @property
    def is_counter(self) -> bool:
        if not self.is_whole or self.has_holes or len(self.cells) < 5:
            return False
        return bool((np.diff([whole_number(x) for x in self.cells]) == self._step).all())

    @property
    def is_named_id(self) -> bool:
        is_stamp = names_times(self.name) and all(x.isdigit() and len(x) >= 8 for x in self.present)
        return (is_stamp or names_ids(self.name)) and not any(map(_has_fraction, self.present))

    @property
    def is_evident_id(self) -> bool:
        return self.could_be_ids and (self.is_text or self.is_named_id)

    @cached_property
    def unit(self) -> str:
        return next((x.unit for x in map(quantity, self.present[:20]) if x and x.unit), "")

    @property
    def has_serial_numbers(self) -> bool:
        """Digits that name something: postcodes, phone numbers, tickets."""
        others = [x for x in self.present if not is_whole(x)]
        if others:
            return len(others) > 1 and all(_SERIAL.fullmatch(x) for x in others)
        return any(x[0] == "0" and len(x) > 2 and x.isdigit() for x in self.present)

    @property
    def code_length(self) -> int:
        """Of whole numbers that are all there, all different and equally long. Otherwise 0."""
        lengths = set(map(len, self.cells))
        is_code = len(lengths) == 1 and len(self.cells) > 4 and self.is_whole and not self.has_holes
        return lengths.pop() if is_code and not self.repeats else 0

    def pairs_with(self, other: "Profile") -> int:
        return len(np.unique(self.codes.astype(np.int64) << 32 | other.codes))

    def follows(self, other: "Profile") -> bool:
        """Whether each of `other`'s ids has one value here, as a country has one code."""
        return len(other.codes) - other.distinct > 2 and other.pairs_with(self) == other.distinct


def _has_fraction(text: str) -> bool:
    return is_number(text) and not is_whole(text) and bool(set(text) & set(".,"))
