"""A training and a test part, at random."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.clicks import with_ones
from rlm._data.entries import Entries
from rlm._data.hashing import cell_hashes, row_hashes
from rlm._data.inputs import labelled
from rlm._data.triplets import is_sparse
from rlm._typing import Seed


def split(data: Any, share: float = 0.2, *, seed: Seed = 0) -> tuple[Any, Any]:
    """Divide the entries at random into a training part and a test part.

    All the entries of a repeated pair go to the same part, so that none is tested on what it was
    trained on. The order of the entries makes no difference.

    Parameters
    ----------
    data : same forms as for `rlm.complete` or `rlm.complete_implicit`
    share : float, default 0.2
        Of the distinct pairs, for the test part.
    seed : int or numpy.random.Generator, default 0

    Returns
    -------
    train, test : sparse array or Entries
        Sparse if the data is. Both have all of the data's rows and columns.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> train, test = rlm.evaluate.split(np.ones((10, 10)))
    >>> len(train), len(test)
    (80, 20)
    """
    if not 0 < _checks.number("share", share) < 1:
        raise ValueError(f"share must lie between 0 and 1, such as 0.2, not {share}")
    salt = int(_checks.generator(seed).integers(1 << 63))
    entries, labels = labelled(with_ones(data))
    hashes = cell_hashes(entries, row_hashes(entries, salt))
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(distinct) < 2:
        raise ValueError("the data has just one pair; a split needs at least two")
    count = int(np.clip(round(share * len(distinct)), 1, len(distinct) - 1))
    is_test = hashes < distinct[count]
    parts = entries.take(~is_test), entries.take(is_test)
    if is_sparse(data):
        coo = type(data.tocoo(copy=False))
        train, test = (
            coo((x.values.astype(data.dtype), (x.rows, x.cols)), x.shape).asformat(data.format)
            for x in parts
        )
        return train, test
    return Entries._of(parts[0], labels), Entries._of(parts[1], labels)
