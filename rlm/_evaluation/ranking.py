"""How well a model's lists find the entries of a test part."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from rlm import _checks
from rlm._data.clicks import with_ones
from rlm._data.frames import as_known_rows
from rlm._data.inputs import aligned, labelled
from rlm._data.labels import UNSEEN
from rlm._data.row_lists import RowLists, Spans
from rlm._lowrank.model.predictor import Predictor
from rlm._lowrank.model.ranking_metrics import find_hits, row_scores
from rlm._lowrank.model.restrictions import restrictions_of
from rlm._lowrank.model.unseen import UnseenIdWarning
from rlm._pickles import Picklable, State
from rlm._typing import Integers


@dataclass(frozen=True)
class RankingScores(Picklable):
    """Means over the rows that have a test entry, for lists of one length n.

    Attributes
    ----------
    recall : float
        The share of a row's test entries that its list has.
    ndcg : float
        The normalised discounted cumulative gain: a hit in place p counts 1 / log₂(1 + p), and the
        sum is divided by the most that the row could have.
    precision : float
        The hits over n.
    map : float
        The mean average precision: the sum of the precisions at each hit, over n or the number of
        the row's test entries, whichever is smaller.
    coverage : float
        The share of the model's columns that are in any list.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> model = rlm.complete(np.outer([1, 2], [3, 2, 1]), 1, ridge=0, biases=False)
    >>> rlm.evaluate.ranking(model, ([0, 1], [0, 2]), n=2).recall
    0.5
    """

    _PUBLIC_MODULE = "rlm.evaluate"

    recall: float
    ndcg: float
    precision: float
    map: float
    coverage: float

    def _state(self) -> State:
        return asdict(self)

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(**state)


def ranking(model: Any, test: Any, n: int = 20, *, exclude: Any = None) -> RankingScores:
    """Score each row's `n` best columns against entries that the model has not seen.

    Parameters
    ----------
    model : LowRankModel or Posterior
    test : same forms as for `rlm.complete_implicit`
        Each entry whose value is above 0 is one to find. For ratings, pass the high ones alone. A
        column that the model lacks counts as missed.
    n : int, default 20
    exclude : optional
        As for `top`. For a model of ratings, pass the training part.

    Returns
    -------
    RankingScores

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> model = rlm.complete(np.outer([1, 2], [3, 2, 1]), 1, ridge=0, biases=False)
    >>> scores = rlm.evaluate.ranking(model, ([0], [1]), n=2)
    >>> print(scores.precision, scores.map, f"{scores.ndcg:.3f}")
    0.5 0.5 0.631
    """
    if not isinstance(model, Predictor):
        raise TypeError(f"model must be a LowRankModel or a Posterior, not {type(model).__name__}")
    length = _checks.integer("n", n, 1)
    test = as_known_rows(with_ones(test), model._labels)
    own, ours = labelled(test)[0], aligned("test", test, model._labels)
    own, ours = own.take(own.values > 0), ours.take(own.values > 0)
    if not len(own.values):
        raise ValueError("test has no value above 0, so there is nothing to find")
    is_known = ours.cols != UNSEEN
    if unseen := np.count_nonzero(~is_known | (ours.rows == UNSEEN)):
        warnings.warn(
            f"{unseen:,} of {len(is_known):,} test entries have an id that the model has not seen. "
            "Such a row gets a newcomer's list, and such a column counts as missed",
            UnseenIdWarning,
            stacklevel=2,
        )

    counts = RowLists.of_pairs(own.rows, own.cols, own.shape).counts
    tested, positions = np.flatnonzero(counts), np.empty(len(counts), np.int64)
    positions[own.rows] = ours.rows
    shape = len(counts), model.shape[1]
    wanted = RowLists.of_pairs(own.rows[is_known], ours.cols[is_known], shape).spans(tested)
    _warn_of_excluded(model, positions[tested], wanted, exclude)
    columns, values = model._largest(positions[tested], length, exclude, None, None)
    scores = row_scores(find_hits(columns, values, wanted), counts[tested], length)
    listed = np.bincount(columns[values > -np.inf])
    return RankingScores(
        recall=float(scores.recall.mean()),
        ndcg=float(scores.ndcg.mean()),
        precision=float(scores.precision.mean()),
        map=float(scores.average_precision.mean()),
        coverage=float(np.count_nonzero(listed) / model.shape[1]),
    )


def _warn_of_excluded(model: Predictor, rows: Integers, wanted: Spans, exclude: Any) -> None:
    with warnings.catch_warnings(action="ignore"):  # the ranking gives them again
        lists = restrictions_of(exclude, None, rows, model._labels, model._own_clicks).lists
    keys = wanted.keys()
    is_excluded = np.zeros(len(keys), bool)
    for spans in lists:
        is_excluded |= np.isin(keys, spans.keys())
    if count := np.count_nonzero(is_excluded):
        warnings.warn(
            f"{count:,} of {len(keys):,} test pairs are in the training data or in exclude, so no "
            "list can have them, and they count as missed. Remove them from test, or to score "
            "repeats too, pass exclude=False",
            stacklevel=3,
        )
