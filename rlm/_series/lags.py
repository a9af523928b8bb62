"""What each autoregression looks back at.

A term is some neighbouring lags of a channel: of the series itself, or of a moving mean of it. A
mean over the same phase of earlier cycles does the work of a seasonal profile, and may change.
"""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.filters import WIDE_TERM, Filter
from rlm._series.policy import LAGS
from rlm._typing import Integers


class Memory(NamedTuple):
    """A moving mean of every `period`-th value, over about `span` of them."""

    period: int
    span: int


class Term(NamedTuple):
    channel: int
    """0 for the series, and otherwise one more than the position of a memory."""
    lag: int
    width: int


class Lags(NamedTuple):
    """The first rows lack some lags, so time has stages, each with a regression of its own."""

    memories: tuple[Memory, ...]
    terms: tuple[Term, ...]
    starts: tuple[int, ...]
    """The first row of each stage."""
    term_counts: tuple[int, ...]
    """Each stage uses so many of the first terms."""

    @classmethod
    def for_table(cls, length: int, periods: tuple[int, ...]) -> Self:
        """`periods` are in ascending order."""
        memories: list[Memory] = []
        terms = [Term(0, 1, 1)]
        starts, term_counts = [0, 1], [0, 1]
        if length >= LAGS.shortest_for_recent_lags:
            terms.append(Term(0, 2, WIDE_TERM))
            for span in LAGS.level_spans:
                if length >= LAGS.spans_in_table * span:
                    memories.append(Memory(1, span))
                    terms.append(Term(len(memories), 1, 1))
            starts.append(1 + WIDE_TERM)
            term_counts.append(len(terms))
        for period in periods:
            memories.append(Memory(period, LAGS.cycle_span))
            terms.append(Term(0, period - 1, WIDE_TERM))
            if length >= LAGS.cycles_for_mean * period:
                terms.append(Term(len(memories), period - 1, WIDE_TERM))
            starts.append(max(period - 2 + WIDE_TERM, starts[-1]))
            term_counts.append(len(terms))
        return cls(tuple(memories), tuple(terms), tuple(starts), tuple(term_counts))

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(x.period for x in self.memories if x.period > 1)

    @property
    def tap_counts(self) -> Integers:
        """The coefficients of each stage."""
        return np.cumsum([0, *(x.width for x in self.terms)])[list(self.term_counts)]

    @property
    def reach(self) -> int:
        """The rows after which the past has faded."""
        longest = max((x.period * x.span for x in self.memories), default=0)
        return LAGS.fading * max(longest, LAGS.level_spans[-1])

    def boundaries(self, length: int) -> Integers:
        """Of the stages in a table of this length. The later ones may be empty."""
        return np.minimum([*self.starts, length], length)

    def stages_at(self, times: Integers) -> Integers:
        return np.searchsorted(self.starts, times, side="right") - 1

    def filter(self, length: int) -> Filter:
        return Filter(self.memories, self.terms, self.boundaries(length), self.term_counts)
