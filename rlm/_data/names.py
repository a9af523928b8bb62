"""What a column's name says about its content."""

import itertools
import re
from collections.abc import Mapping, Sequence

_ID_ENDING = "[ _.-]?(id|index|idx|name|no)?"
ROLES = [
    re.compile(rf"({names})s?{_ID_ENDING}", re.IGNORECASE)
    for names in (
        "row|i|u|user|customer|person|member|reviewer|rater",
        "col|column|j|item|movie|film|product|book|joke|song|artist|business",
        "value|val|rating|score|star|x|result|obs_value|book-rating|overall",
    )
]
"""Of a long table's rows, columns and values."""

_IDS = re.compile(
    r"unnamed: 0|index|key|#|no\.?|nr\.?|uid|iid|zip|plz|fips|isbn|ean|sku|ssn|asin|ticket|tel|fax"
    r"|participant|respondent|subject|patient|contact|serial|account|invoice|seqn|mrn|[ep]id"
    r"|(.*[ _.-])?(id|(?<!of.)code|no\.|nr|phone|telephone|mobile)|(?-i:.*[a-z](I[dD]|No))"
    r"|(zip|post|postal|bar)[ _.-]?code|(user|item|movie|product|customer|case|geo)id"
    r"|(phone|account|serial|ticket|order|invoice|record|row|case)[ _.-]?(number|num|no)",
    re.IGNORECASE,
)
_LABELS = re.compile(r"|name|label|sample", re.IGNORECASE)
_TIMES = re.compile(r".*(time|date).*|ts", re.IGNORECASE)
PARTS_OF_TIME = ("year", "month", "day", "hour", "minute")
YEAR_NAMES = ("year", "yyyy", "yy", "yr")
_SHORT_PARTS_OF_TIME = ("yyyy", "mm", "dd", "hh")


def names_ids(name: str) -> bool:
    """Whole numbers under such a name are no measurements."""
    return bool(_IDS.fullmatch(name))


def names_labels(name: str) -> bool:
    """In a first column, it heads the rows' labels."""
    return any(pattern.fullmatch(name) for pattern in (_IDS, _LABELS, *ROLES[:2]))


def names_times(name: str) -> bool:
    return bool(_TIMES.fullmatch(name))


def parts_of_time(names: Sequence[str]) -> list[int]:
    """The places of the year, the month, the day and so on, as far as each has a column."""
    places = {name.lower(): at for at, name in enumerate(names)}
    parts = PARTS_OF_TIME if "year" in places else _SHORT_PARTS_OF_TIME
    return [places[x] for x in itertools.takewhile(places.__contains__, parts)]


def by_role(names: Mapping[int, str], count: int = 3) -> list[int]:
    """The columns of the first `count` roles, if exactly one is named for each."""
    found = [[x for x, name in names.items() if role.fullmatch(name)] for role in ROLES[:count]]
    # Beside user_id, user_name is no rival.
    found = [[x for x in xs if names_ids(names[x])] or xs for xs in found[:2]] + found[2:]
    return [x[0] for x in found] if all(len(x) == 1 for x in found) else []
