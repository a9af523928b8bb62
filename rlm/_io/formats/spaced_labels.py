"""Row labels with numbers in them, such as `Well 1`, in text whose cells spaces separate.

Cut at its spaces, such a label would leave a number to be fitted. Its words belong together if the
header has no name for each, or if they make a date or only count the lines.
"""

import re
import statistics
from typing import NamedTuple

from rlm._io.tables import kinds

GLUE = "\0"
"""It stands for a space within a label. No file that is read has one of its own."""

PHRASE = re.compile(r"[^ ]+(?: [^ ]+)*")
"""Words with single spaces between them."""

_DATE = re.compile(rf"{kinds.WORDED_DATE}(?= |$)", re.IGNORECASE)
_WORD_AND_NUMBER = re.compile(r"[^ ]+(?: \d+(?= ))?")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_HEADINGS_SEARCHED = 3


class _Split(NamedTuple):
    """A line, as its label and the number of words after it."""

    label: str
    start: int
    end: int
    rest_start: int
    rest: int

    @classmethod
    def of(cls, line: str, label: re.Pattern[str]) -> "_Split":
        start = _indent(line)
        found = label.match(line, start)
        end = found.end() if found else start
        rest = line[end:]
        return cls(line[start:end], start, end, end + _indent(rest), len(rest.split()))


class Labelling(NamedTuple):
    pattern: re.Pattern[str]
    values: int
    """How many usually follow a label."""
    edge: int
    """If the labels stand clear of all the values, where the longest ends. Otherwise 0."""
    first_line: int = 0

    def fits(self, split: _Split) -> bool:
        return split.rest >= self.values or split.end <= self.edge

    def glued(self, lines: list[str]) -> list[str]:
        return lines[: self.first_line] + list(map(self._glued, lines[self.first_line :]))

    def _glued(self, line: str) -> str:
        split = _Split.of(line, self.pattern)
        if not self.fits(split):
            return line
        return line[: split.start] + split.label.replace(" ", GLUE) + line[split.end :]


def labelling_of(lines: list[str], records: list[int]) -> Labelling | None:
    """Of a file's first `lines`, among which `records` are the places of the data."""
    if len(records) < 3:
        return None
    start = records[1] if _ends_in_years(lines[records[0]], lines[records[1]]) else records[0]
    body = [lines[x] for x in records if x >= start]
    headings = [x for x in lines[:start] if x.strip()[:1] not in "#%"][-_HEADINGS_SEARCHED:]
    for pattern in (_DATE, PHRASE, _WORD_AND_NUMBER):
        splits = [_Split.of(x, pattern) for x in body]
        edge = max(x.end for x in splits)
        is_clear = all(edge < x.rest_start for x in splits if x.rest)
        labelling = Labelling(pattern, statistics.mode(x.rest for x in splits), edge * is_clear)
        labels = [x for x in splits if x.label and labelling.fits(x)]
        if 2 * len(labels) > len(splits) and _are_labels(labels, labelling, headings):
            return labelling._replace(first_line=start)
    return None


def _are_labels(splits: list[_Split], labelling: Labelling, headings: list[str]) -> bool:
    """By the nearest of the `headings` that has a name for each label, or for each of its words."""
    is_date = labelling.pattern is _DATE
    labels = [x.label for x in splits]
    series = {} if is_date else _series(labels)
    if not is_date and not (series and labelling.values > 1):
        return False
    is_alike = is_date or (len(series) == 1 and 2 * sum(map(len, series.values())) > len(labels))
    in_order = all(x == sorted(x) for x in series.values())
    are_counted = in_order and any(len(x) > 1 for x in series.values())
    label_words = statistics.mode(len(x.split()) for x in labels)
    first_word_end = min(x.start + len(x.label.partition(" ")[0]) for x in splits)
    for line in reversed(headings):
        phrases, has_corner = PHRASE.findall(line), _indent(line) < first_word_end
        columns = labelling.values + has_corner
        is_one_name = is_alike or not has_corner or " " not in phrases[0]
        if len(phrases) == columns and is_one_name:
            return True
        if len(line.split()) == columns and (is_alike or are_counted):
            return True
        if len(line.split()) == columns + label_words - 1:
            return False
    return is_alike and in_order


def _series(labels: list[str]) -> dict[str, list[float]]:
    """The numbers that follow each name, if all the labels are distinct names with one at most."""
    series: dict[str, list[float]] = {}
    if len(set(labels)) < len(labels):
        return {}
    for words in map(str.split, labels):
        numbers = [x for x in words if _NUMBER.fullmatch(x)]
        name = " ".join(x for x in words if x not in numbers)
        if len(numbers) > 1 or not kinds.kind_of(name) & kinds.TEXT:
            return {}
        if numbers:
            series.setdefault(name, []).append(float(numbers[0]))
    return series


def _ends_in_years(line: str, below: str) -> bool:
    """Whether it is a header, though it has numbers as the line below it does."""
    own, other = (kinds.kinds_of(x.split()[-2:]) == kinds.YEAR for x in (line, below))
    return bool(own.all() and not other.all())


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip(" "))
