"""Whether the first line of a wide table names its columns."""

import numpy as np

from rlm._data.names import names_labels, names_times
from rlm._io.tables.cells import (
    are_years,
    is_missing,
    is_suppressed,
    is_whole,
    quantity,
    whole_number,
)
from rlm._io.tables.survey import Survey


def has_header(survey: Survey, numeric: list[int]) -> bool:
    first, profiles, corner = survey.names, survey.profiles, survey.open[0]
    below, words, numbers = profiles[corner], [], {}
    for column in (x for x in numeric if not is_missing(first[x], survey.options.missing_texts)):
        parts = quantity(first[column])
        if parts is None or parts.unit not in ("", profiles[column].unit):
            words.append(first[column])
        else:
            numbers[column] = parts.number
    if numbers and all(map(is_suppressed, words)):
        words = []
    if 2 * len(words) >= len(numeric) > 0:
        return True
    # Numbers may name columns too, as years and item numbers do.
    names = [numbers.get(x) for x in numeric if x != corner]
    is_named = names_labels(first[corner]) or names_times(first[corner])
    if below.is_text and is_named and all(first[x] for x in numeric):
        return True
    years = {x: y for x, y in numbers.items() if x != corner}
    are_dates = len(set(years.values())) > 1 and are_years(list(years.values()))
    if (
        are_dates
        and (below.is_text or words)
        and not any(are_years(profiles[x].present) for x in years)
    ):
        return True
    if not names or None in names or len(set(names)) < len(names):
        return len(words) > 1
    if (words and not below.is_text) or (first[corner] == "" and not below.has_holes):
        return True
    if not all(is_whole(x or "") for x in names):
        return False
    whole = [x for x in numbers.values() if is_whole(x)]
    steps = np.diff([whole_number(x) for x in whole])
    if len(whole) < 3 or not ((steps > 0).all() or (are_years(whole) and (steps < 0).all())):
        return False
    if are_years(whole) or not all(profiles[x].is_whole for x in numeric):
        return True
    raise ValueError(
        f"line {survey.grid.lines[0]}, which begins {', '.join(first[:4])}, may be a header or "
        "data; set the option header"
    )
