"""What a column of a table looks like, judged by a sample of its cells."""

from functools import cached_property

from rlm._io.cells import is_missing, is_number, is_whole
from rlm._io.options import Options


class Profile:
    """One column's cells below the first row."""

    def __init__(self, cells: list[str], options: Options) -> None:
        self.cells = cells
        self.present = [x for x in cells if not is_missing(x, options.missing_texts)]
        self.has_holes = len(self.present) < len(cells)

    @cached_property
    def is_text(self) -> bool:
        """A few stray texts make a broken column of numbers, and not one of text."""
        sample = self.present[:300]
        return 2 * sum(map(looks_numeric, sample)) < len(sample)

    @cached_property
    def is_whole(self) -> bool:
        return all(map(is_whole, self.present))

    @property
    def is_padded(self) -> bool:
        return self.is_whole and any(
            len(x) > 1 and x[0] == "0" and x.isdigit() for x in self.present
        )

    @property
    def could_be_ids(self) -> bool:
        """A rare empty cell is a broken line of a long table, and must not make it a wide one."""
        empty = self.cells.count("")
        if 20 * empty > len(self.cells):
            return False
        if self.is_text:
            return True
        has_fractions = any(is_number(x) and not is_whole(x) for x in self.present)
        return not has_fractions and len(self.present) + empty == len(self.cells)

    @property
    def repeats(self) -> bool:
        return len(set(self.cells)) < len(self.cells)

    @property
    def is_time(self) -> bool:
        return self.is_whole and bool(self.present) and all(len(x) >= 9 for x in self.present)


def looks_numeric(text: str) -> bool:
    """With a unit too, so that 5% is refused as a value and not passed over as text."""
    return is_number(text.strip("$€£%() \xa0"))
