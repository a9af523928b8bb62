"""One side of the factor model, rows or columns, and its Gibbs step.

A line's draw is its factor, then its offset, then 1. To face the other side, the last two swap.
"""

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import inner, transformed
from rlm._core.gibbs import draw_lines
from rlm._core.pattern import Pattern
from rlm._posterior.prior import Prior, Sums, drawn_prior
from rlm._typing import Factor, Floats


def facing(draw: Factor, width: int) -> Factor:
    """A padded copy. `width` counts the factor and the offset."""
    faced = padded(draw, draw.dtype, width + 1)
    faced[:, width - 1], faced[:, width] = 1, draw[:, width - 1]
    return faced


class Lines:
    """`features` start with a constant. `shape` is of the Gamma prior on a line's precision."""

    def __init__(self, pattern: Pattern, features: Floats, start: Factor, shape: float) -> None:
        self.pattern, self.shape, self.width = pattern, shape, start.shape[1]
        self.draw = self.mean = padded(np.c_[start, np.ones(len(start))], start.dtype)
        self.precisions, self.variances = np.ones((2, len(start)))
        """Of each line's noise, beside the common one: a draw, and its inverse's expectation."""
        self._bare = np.isnan(features[:, -1])
        """The lines that lack the user's features."""
        features = np.nan_to_num(features) if self._bare.any() else features
        self._features = padded(features, start.dtype)
        self._seen = ((pattern.counts > 0) & ~self._bare).astype(np.float64)
        self._seen_features = (features * self._seen[:, None].astype("f4")).astype(start.dtype)
        self._ridges, self._rate = np.r_[1.0, np.full(features.shape[1] - 1, 10.0)], 0.1
        self._ff = inner(
            self._features, self._features, len(self._ridges), pattern.threads, self._seen
        )

    def draw_prior(self, scales: Floats, rng: np.random.Generator) -> Prior:
        """Lines without entries are left out, for they would only hand back the last prior. So are
        those without features.

        Each feature has a ridge of its own, so that useless ones fade.
        """
        width, draw = self.width, self.draw
        fx = (self._seen_features.T @ draw[:, :width]).astype(np.float64)
        xx = inner(draw, draw, width, self.pattern.threads, self._seen)
        prior = drawn_prior(
            Sums(self._ff, fx, xx, int(self._seen.sum())), self._ridges, scales, width, rng
        )
        sizes = np.sum(prior.slopes[1:] @ prior.precision * prior.slopes[1:], axis=1)
        self._ridges[1:] = rng.gamma(1 + width / 2, 1 / (self._rate + sizes / 2))
        self._rate = rng.gamma(1 + len(sizes), 1 / (1 + self._ridges[1:].sum()))
        return prior

    def bare_precision(self, prior: Prior, count: int) -> Floats:
        """For a line whose last `count` features are not known, and so add to its spread."""
        first = len(self._ff) - count
        slopes, squares = prior.slopes[first:], self._ff[first:, first:] / max(1, self._ff[0, 0])
        return (
            np.linalg.inv(np.linalg.inv(prior.precision) + slopes.T @ squares @ slopes)
            if count
            else prior.precision
        )

    def redraw(
        self,
        other: Factor,
        precisions: Floats,
        prior: Prior,
        noise: float,
        relax: float,
        rng: np.random.Generator,
        bare_precision: Floats | None = None,
    ) -> float:
        """Given the `other` side's draw, its `precisions`, and the noise's variance.

        Returns the weighted squares of the misfit.
        """
        scales = np.sqrt(precisions).astype(self.draw.dtype)
        other = facing(other, self.width)
        other *= scales[:, None]
        key, threads = int(rng.integers(1 << 63)), self.pattern.threads

        def drawn(own: Factor, precision: Floats) -> tuple[Factor, Floats]:
            pull = transformed(
                self._features,
                np.c_[prior.slopes @ precision, np.zeros(len(prior.slopes))],
                threads,
            )
            return draw_lines(
                self.pattern,
                own,
                other,
                scales,
                self.precisions / noise,
                precision,
                pull,
                relax,
                key,
            )

        copy = padded(self.draw, self.draw.dtype) if self._bare.any() else None
        self.mean, squares = drawn(self.draw, prior.precision)
        if copy is not None and bare_precision is not None:
            for ours, theirs in zip(
                (self.mean, squares, self.draw), (*drawn(copy, bare_precision), copy), strict=True
            ):
                ours[self._bare] = theirs[self._bare]
        squares = np.maximum(squares, 0)
        shapes, rates = self.shape + self.pattern.counts / 2, self.shape + squares / noise / 2
        self.precisions, self.variances = rng.standard_gamma(shapes) / rates, rates / (shapes - 1)
        return float(self.precisions @ squares)
