"""Which entries a line has, as features: what people choose to rate tells of their taste."""

from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._core.sampling import multiply
from rlm._posterior.policy import FEATURES
from rlm._typing import Factor, Floats


class PatternFeatures(NamedTuple):
    """A line's are the logarithm of its count, and the shrunk mean of its entries' `embedding`."""

    embedding: Factor
    counts: Floats
    """The least of a line that has any, and the mean."""
    moments: Floats
    """The features' means and deviations, in two rows."""

    def of(self, pattern: Pattern) -> Floats:
        """A line without entries is like the rarest that have some, since a regression would
        otherwise extrapolate."""
        features = (self._raw(pattern) - self.moments[0]) / self.moments[1]
        features[pattern.counts == 0, 1:] = 0
        return np.asarray(FEATURES.reach * np.tanh(features / FEATURES.reach), np.float32)

    def _raw(self, pattern: Pattern) -> Floats:
        least, mean = self.counts
        sums = _sums(pattern, self.embedding) / (pattern.counts + 1 + mean)[:, None].astype("f4")
        return np.column_stack([np.log1p(np.maximum(pattern.counts, least), dtype="f4"), sums])


def pattern_features(patterns: list[Pattern], rng: np.random.Generator) -> list[PatternFeatures]:
    """For the rows and the columns, from leading singular vectors of the pattern.

    Each line is scaled by its count plus the mean count, which keeps those vectors off small
    islands (Qin and Rohe, 2013).
    """
    scales = [(x.counts + 1 + x.counts.mean())[:, None].astype("f4") ** -0.5 for x in patterns]
    width = min(FEATURES.of_pattern, min(int(np.count_nonzero(x.counts)) for x in patterns) // 8)
    right = rng.standard_normal((patterns[1].lines, width), np.float32)
    for _ in range(FEATURES.power_iterations):
        left = _sums(patterns[0], right * scales[1]) * scales[0]
        right = _sums(patterns[1], left * scales[0]) * scales[1]
        squares, turn = np.linalg.eigh((right.T @ right).astype(np.float64))
        right = right @ (turn / np.sqrt(np.maximum(squares, 1e-6 * squares.max(initial=0)))).astype(
            "f4"
        )
    left = _sums(patterns[0], right * scales[1]) * scales[0]
    found = []
    for pattern, embedding in zip(patterns, (right * scales[1], left * scales[0]), strict=True):
        seen = pattern.counts > 0
        counts = np.array([pattern.counts[seen].min(), pattern.counts.mean()])
        raw = PatternFeatures(embedding, counts, np.zeros(0))._raw(pattern)[seen]
        means, deviations = raw.mean(axis=0, dtype=np.float64), raw.std(axis=0, dtype=np.float64)
        floor = 1e-4 * np.abs(means) + 1e-30  # below it, float32 has only rounding errors
        found.append(
            PatternFeatures(
                embedding, counts, np.array([means, np.maximum(deviations, floor)], "f4")
            )
        )
    return found


def _sums(pattern: Pattern, rows: Factor) -> Factor:
    """Over each line's entries, of the other side's `rows`."""
    ones = pattern.new_per_entry(np.float64)
    ones[: pattern.size] = 1 if pattern.weights is None else 1 / pattern.weights[: pattern.size]
    return multiply(pattern, ones, padded(rows, np.float32))[:, : rows.shape[1]]
