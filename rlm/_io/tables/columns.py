"""What each column of a table holds: its repeats by all its cells, and the rest by a sample."""

import itertools
import re
from functools import cached_property

import numpy as np

from rlm._data.names import names_ids, names_times
from rlm._io.tables import kinds
from rlm._io.tables.cells import quantity, whole_number
from rlm._io.tables.grid import Grid
from rlm._typing import Flags, Integers

_SAMPLE_CELLS = 100_000
_FEWEST_SAMPLE_ROWS = 100
_TIMESTAMP_DIGITS = 9  # of Unix time since 1973
_DATE_DIGITS = 8  # 20240301
_SERIAL = re.compile(r"[A-Za-z][\w ./-]{0,14}\d{3}|\d{3,}-\d+|\d{4,}[A-Za-z]\w?|\+[\d ]{9,}")


def described(body: Grid, names: list[str]) -> list["Column"]:
    """All the columns of the lines below a header."""
    height, width = body.codes.shape
    step = 1 + height // max(_FEWEST_SAMPLE_ROWS, _SAMPLE_CELLS // width)
    sample = body.kinds_of(body.codes[::step])
    held = np.bitwise_or.reduce(sample, axis=0)
    numbers, words = (np.count_nonzero(sample & x, axis=0) for x in (kinds.NUMBER, kinds.NAME))
    # A few stray texts make a broken column of numbers, and not one of text.
    is_text = np.where(numbers > 0, numbers < words, held & kinds.TEXT > 0)
    # Most lists of one item look like numbers.
    is_text |= held & kinds.TEXT == kinds.LIST
    facts = zip(range(width), names, sample.T, held.tolist(), is_text.tolist(), strict=True)
    return [Column(body, step, *x) for x in facts]


class Column:
    def __init__(
        self,
        body: Grid,
        step: int,
        position: int,
        name: str,
        sample: kinds.Kinds,
        held: int,
        is_text: bool,
    ) -> None:
        """Its `sample` is the kinds of one cell in `step`, and `held` is the set of those."""
        self._body = body
        self._step = step
        self._sample = sample
        self._held = held
        self.position = position
        self.name = name
        self.is_text = is_text

    def has(self, kind: int) -> bool:
        return bool(self._held & kind)

    def has_only(self, kind: int) -> bool:
        """Besides gaps."""
        return not self._held & ~(kind | kinds.GAP)

    def share(self, kind: int) -> float:
        """Among the cells that are no gaps."""
        return kinds.count(self._sample, kind) / max(1, len(self.present))

    @property
    def codes(self) -> Integers:
        return self._body.codes[:, self.position]

    @cached_property
    def cells(self) -> list[str]:
        return list(self._body.texts[self.codes[:: self._step]])

    @cached_property
    def present(self) -> list[str]:
        return self._cells_of(kinds.NUMBER | kinds.TEXT)

    def distinct_cells(self) -> tuple[list[str], Integers]:
        """Of all its rows, and the place of each row's cell among them."""
        codes, places = np.unique(self.codes, return_inverse=True)
        return self._body.texts[codes].tolist(), places

    def _cells_of(self, kind: int) -> list[str]:
        return list(itertools.compress(self.cells, (self._sample & kind).tolist()))

    @property
    def is_empty(self) -> bool:
        return self.has_only(kinds.GAP)

    @property
    def is_blank(self) -> bool:
        """Whether it has no name and no cell, and so only keeps its neighbours apart."""
        if self.name or self._held != kinds.EMPTY:
            return False
        return bool(self.is_blank_by_row.all())

    @property
    def is_blank_by_row(self) -> Flags:
        return np.asarray(self._body.texts[self.codes] == "")

    @property
    def has_holes(self) -> bool:
        return self.has(kinds.GAP)

    @property
    def is_whole(self) -> bool:
        return self.has_only(kinds.INTEGER)

    @property
    def holds_years(self) -> bool:
        return self.has(kinds.YEAR) and self.has_only(kinds.YEAR)

    @property
    def year_steps(self) -> set[int]:
        """From each year to the next one that is written, if it holds years."""
        years = map(whole_number, self.present if self.holds_years else ())
        return {y - x for x, y in itertools.pairwise(years)}

    @property
    def is_padded(self) -> bool:
        return self.is_whole and self.has(kinds.PADDED)

    @cached_property
    def could_be_ids(self) -> bool:
        """A rare empty cell is a broken line of a long table, and must not make it a wide one."""
        if 20 * kinds.count(self._sample, kinds.EMPTY) > len(self._sample):
            return False
        return self.is_text or not self.has(kinds.FRACTION | kinds.QUANTITY | kinds.MISSING)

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
        return names_times(self.name) or (self._has_digits(_TIMESTAMP_DIGITS) and not self.is_empty)

    @property
    def is_counter(self) -> bool:
        if not self.is_whole or self.has_holes or len(self._sample) < 5:
            return False
        numbers = map(whole_number, self.cells)
        return all(y - x == self._step for x, y in itertools.pairwise(numbers))

    @property
    def is_named_id(self) -> bool:
        if self.name in self._body.key_columns:
            return True
        if names_times(self.name) and self._has_digits(_DATE_DIGITS):
            return True
        if not names_ids(self.name):
            return False
        return not any("." in x or "," in x for x in self._cells_of(kinds.FRACTION))

    @property
    def is_evident_id(self) -> bool:
        return self.could_be_ids and (self.is_text or self.is_named_id)

    @cached_property
    def unit(self) -> str:
        decorated = self._cells_of(kinds.QUANTITY)[:20] if self.has(kinds.QUANTITY) else []
        return next((x.unit for x in map(quantity, decorated) if x and x.unit), "")

    @property
    def has_spreads(self) -> bool:
        decorated = self._cells_of(kinds.QUANTITY)[:20] if self.has(kinds.QUANTITY) else []
        return any(x and x.spread for x in map(quantity, decorated))

    @property
    def has_serial_numbers(self) -> bool:
        """Digits that name something: postcodes, phone numbers, tickets."""
        if self.is_whole:
            return self.is_padded and any(len(x) > 2 for x in self._cells_of(kinds.PADDED))
        if self.has_only(kinds.BARE_NUMBER) and self._has_point():
            return False
        others = self._cells_of(kinds.FRACTION | kinds.QUANTITY | kinds.TEXT)
        return len(others) > 1 and all(map(_SERIAL.fullmatch, others))

    @property
    def code_length(self) -> int:
        """Of whole numbers that are all there, all different and equally long. Otherwise 0."""
        if not self.is_whole or self.has_holes or len(self._sample) < 5:
            return 0
        lengths = set(map(len, self.cells))
        return lengths.pop() if len(lengths) == 1 and not self.repeats else 0

    def pairs_with(self, other: "Column") -> int:
        return len(np.unique(self.codes.astype(np.int64) << 32 | other.codes))

    def follows(self, other: "Column") -> bool:
        """Whether each of `other`'s ids has one value here, as a country has one code."""
        return len(other.codes) - other.distinct > 2 and other.pairs_with(self) == other.distinct

    def _has_point(self) -> bool:
        """Whether its first fraction has a decimal mark, which 12E345 has not."""
        first = self._body.texts[self.codes[self._step * (self._sample == kinds.FRACTION).argmax()]]
        return "." in first or "," in first

    def _has_digits(self, fewest: int) -> bool:
        return self.is_whole and all(len(x) >= fewest for x in self.present)
