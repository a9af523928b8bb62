"""Ids that a model was not fitted on."""

import warnings
from typing import Any


class UnseenIdWarning(UserWarning):
    """A model was asked about rows or columns that it was not fitted on.

    Examples
    --------
    >>> import warnings
    >>> import rlm
    >>> data = rlm.Entries(["ann", "ann", "bo"], ["tea", "jam", "tea"], [1, 2, 3])
    >>> model = rlm.complete(data, 1, ridge=0.1, biases=False)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     value = model.predict("cy", "tea")
    >>> caught[0].category is rlm.UnseenIdWarning
    True
    """


def warn_unseen(count: Any, total: int, what: str, depth: int, fate: str) -> None:
    if count:
        message = (
            f"{count:,} of {total:,} {what} have an id that the model has not seen, and {fate}"
        )
        warnings.warn(message, UnseenIdWarning, stacklevel=depth)
