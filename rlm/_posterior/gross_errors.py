"""No model of the posterior discounts a gross error, so the user must hear of one."""

from collections.abc import Collection

import numpy as np

from rlm._data.far_values import isolated_values, suspected_codes
from rlm._data.triplets import Triplets


def message_of_gross_errors(entries: Triplets, categorical: Collection[int]) -> str | None:
    """The values in `categorical` columns are labels, which may be any numbers."""
    if categorical:
        entries = entries.take(~np.isin(entries.cols, list(categorical)))
    far = dict.fromkeys([*suspected_codes(entries), *isolated_values(entries)])
    if not far:
        return None
    return (
        f"Some values are far from all the others: {', '.join(f'{x:g}' for x in list(far)[:3])}. "
        "They are taken for real ones, and can ruin the fills. If they mean 'missing', or are "
        "errors, replace them with NaN."
    )
