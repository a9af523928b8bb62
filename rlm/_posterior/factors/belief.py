"""What a run of the factor model leaves: the mean, some draws, and each line's noise."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtri

from rlm._core.gibbs import variance_over_draws
from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._core.streams import truncated_normals
from rlm._data.labels import UNSEEN
from rlm._data.moments import column_moments
from rlm._data.triplets import Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.censoring import Censoring
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.priors.regression import Design, Regression
from rlm._manifolds.fixed_rank import Point
from rlm._posterior.factors.new_lines import HeldSide, LinePrior, draw_new_lines
from rlm._posterior.factors.pattern_features import PatternFeatures
from rlm._posterior.limits import Limits
from rlm._posterior.tables.belief import nearest_held, read_marginals, stored_marginals
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.rows import Marginal
from rlm._runtime.threads import threads_for
from rlm._storage import archive
from rlm._storage.schema import Arrays, require
from rlm._typing import Factor, Floats, Integers


def design(
    of_pattern: PatternFeatures, pattern: Pattern, features: Floats | None, dtype: DTypeLike
) -> Design:
    """What the lines' prior is regressed on: ones, the pattern's features, and the user's."""
    parts: list[Any] = [np.ones((pattern.lines, 1), np.float32), of_pattern.of(pattern)]
    joined = np.hstack(parts if features is None else [*parts, features])
    return Design(joined, pattern.counts > 0, dtype, pattern.threads)


def in_units(limits: Limits, centres: Floats, scales: Floats) -> Limits:
    low, high = (
        (x - centres[limits.cols]) / scales[limits.cols] for x in (limits.low, limits.high)
    )
    return limits._replace(low=low, high=high)


@dataclass(frozen=True)
class FactorBelief:
    estimate: Estimate
    rows: Factor
    cols: Factor
    """By draw and line: the factor, and last the offset."""
    slopes: Floats
    precisions: Floats
    bare_precisions: Floats
    """By draw: the rows' prior, and its precision for a row without the user's features."""
    row_noise: Floats
    col_noise: Floats
    noise: float
    """A cell's noise variance is the product of these three."""
    centres: Floats
    scales: Floats
    mean_weight: float
    """The draws are of (value − centre) / scale, by column, with weights over their mean."""
    of_pattern: PatternFeatures
    marginals: Sequence[Marginal] = ()
    """If the data is a table, they tell what its columns can hold."""

    @property
    def draws(self) -> int:
        return len(self.precisions)

    @property
    def unordered(self) -> list[int]:
        return []

    @property
    def column_units(self) -> tuple[Floats, Floats]:
        return self.centres, self.scales

    @property
    def description(self) -> str:
        return f"{self.cols.shape[2] - 1} factors and offsets"

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        """An UNSEEN line is, in each draw, another one of those that there are."""
        threads = threads_for(len(rows) * self.rows[:, 0].size, threads)
        variances = variance_over_draws(self.rows, self.cols, rows, cols, threads)
        if noise:
            variances += self._noise_at(rows, cols)
        return np.asarray(np.sqrt(variances) * _of_lines(self.scales, cols))

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        mean, half = self.estimate.at(rows, cols, threads), self.std(rows, cols, noise, threads)
        half *= ndtri((1 + level) / 2)
        return mean - half, mean + half

    def likeliest(self, values: Floats, cols: Integers) -> Floats:
        if not self.marginals:
            return values
        known, result = cols != UNSEEN, values.copy()
        result[known] = nearest_held(self.marginals, values[known], cols[known])
        return result

    def samples(
        self, gaps: Limits, draws: Integers, rng: np.random.Generator, threads: int
    ) -> Iterator[Floats]:
        rows, cols, low, high = gaps
        if self.marginals:  # amounts stay amounts
            lowest = np.array([x.values[0] for x in self.marginals if isinstance(x, Ordered)])
            low = np.where(
                np.isfinite(high) & (lowest[cols] < high), np.maximum(low, lowest[cols]), low
            )
        deviations, scales = np.sqrt(self._noise_at(rows, cols)), self.scales
        for draw in draws:
            left, right = (np.asarray(x[draw], np.float64) for x in (self.rows, self.cols))
            offsets = Offsets(0.0, left[:, -1], right[:, -1] + self.centres / scales)
            point = Point(left[:, :-1], np.ones(left.shape[1] - 1), right[:, :-1])
            i, j = (
                np.where(x == UNSEEN, rng.integers(len(y)), x)
                for x, y in ((rows, left), (cols, right))
            )
            means, key = (
                Estimate(point, offsets, scales).at(i, j, threads),
                int(rng.integers(1 << 63)),
            )
            values = truncated_normals(means, deviations * scales[j], low, high, key, 1)
            yield self.likeliest(values, cols).clip(low, high)

    def noise_variances(self, rows: Integers, cols: Integers) -> Floats:
        """In the columns' own units."""
        return self._noise_at(rows, cols) * _of_lines(self.scales, cols) ** 2

    def _noise_at(self, rows: Integers, cols: Integers) -> Floats:
        return self.noise * _of_lines(self.row_noise, rows) * _of_lines(self.col_noise, cols)

    def folded(
        self,
        new: Triplets,
        limits: Limits,
        features: Floats | None,
        rng: np.random.Generator,
        threads: int,
    ) -> Self:
        """New rows are drawn given each kept draw of the columns and of the rows' prior."""
        new = limits.added_to(new, self.mean_weight)
        pattern = self._pattern(new, self.centres[new.cols], self.scales[new.cols], threads)
        censoring = None
        if limits.size:
            censoring = Censoring([pattern], *in_units(limits, self.centres, self.scales))
            pattern = censoring.patterns[ROWS]
        known = design(self.of_pattern, pattern, features, self.cols.dtype)
        priors = [
            LinePrior(Regression(*regression), bare)
            for *regression, bare in zip(
                self.slopes, self.precisions, self.bare_precisions, strict=True
            )
        ]
        (_, s, V), (overall, _, col_offsets) = self.estimate.point, self.estimate.offsets
        base = overall + col_offsets - self.centres / self.scales
        held = HeldSide(self.cols, self.col_noise, self.noise, V, base)
        rows = draw_new_lines(pattern, known, priors, held, censoring, rng)
        offsets = Offsets(overall, rows.offsets, col_offsets)
        estimate = Estimate(Point(rows.factor, s, V), offsets, self.scales)
        return replace(self, estimate=estimate, rows=rows.draws, row_noise=rows.noise)

    def with_new_columns(self, new: Triplets, rng: np.random.Generator, threads: int) -> Self:
        """Likewise, where their prior is the normal that each draw's own columns suggest."""
        count = new.shape[COLUMNS]
        centres, scales = (np.full(count, np.median(x)) for x in (self.centres, self.scales))
        if np.ptp(self.scales) > 0 and len(new.values):  # the columns have units of their own
            moments = column_moments(new)
            centres = np.where(moments.counts > 0, moments.means, centres)
            scales = np.where(moments.deviations > 0, moments.deviations, scales)
        pattern = self._pattern(new.transposed(), centres[new.cols], scales[new.cols], threads)
        known = Design(np.ones((count, 1)), pattern.counts > 0, self.cols.dtype, pattern.threads)
        (U, s, _), (overall, row_offsets, _) = self.estimate.point, self.estimate.offsets
        usual_noise = float(np.median(self.col_noise))
        held = HeldSide(self.rows, self.row_noise, self.noise * usual_noise, U, row_offsets)
        priors = [LinePrior.like(x) for x in self.cols]
        cols = draw_new_lines(pattern, known, priors, held, None, rng)
        offsets = Offsets(overall, row_offsets, cols.offsets + centres / scales - overall)
        embedding = np.zeros((count, self.of_pattern.embedding.shape[1]), np.float32)
        return replace(
            self,
            estimate=Estimate(Point(U, s, cols.factor), offsets, scales),
            cols=cols.draws,
            col_noise=cols.noise * usual_noise,
            centres=centres,
            scales=scales,
            of_pattern=self.of_pattern._replace(embedding=embedding),
            marginals=(),
        )

    def _pattern(self, new: Triplets, centres: Floats, scales: Floats, threads: int) -> Pattern:
        """By rows, in the units of the draws. There is a centre and a scale for each entry."""
        values = ((new.values - centres) / scales).astype(self.cols.dtype)
        weights = None if new.weights is None else new.weights / self.mean_weight
        threads = threads_for(len(values) * self.cols.shape[2], threads)
        return Pattern(new.rows, new.cols, values, weights, new.shape, ONE_PANEL, threads)

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        left, _, right = self.estimate.point
        overall, row_offsets, col_offsets = self.estimate.offsets
        arrays = {
            "left": left,
            "right": right,
            "row_offsets": row_offsets,
            "col_offsets": col_offsets,
            "col_centres": self.centres,
            "col_scales": self.scales,
            "row_draws": self.rows,
            "col_draws": self.cols,
            "slopes": self.slopes,
            "precisions": self.precisions,
            "bare_precisions": self.bare_precisions,
            "row_noise": self.row_noise,
            "col_noise": self.col_noise,
            "pattern_embedding": self.of_pattern.embedding,
            "pattern_counts": self.of_pattern.counts,
            "pattern_moments": self.of_pattern.moments,
        }
        header = {"offset": overall, "noise": self.noise, "mean_weight": self.mean_weight}
        return header | {"marginals": stored_marginals(self.marginals)}, arrays

    @classmethod
    def read(cls, header: dict[str, Any], arrays: Arrays, features: int) -> Self:
        """The arrays have passed their schema."""
        floats = functools.partial(archive.floats, arrays)
        count, n, width = arrays["col_draws"].shape
        dtype = "f4" if arrays["col_draws"].itemsize == 4 else "f8"
        known = arrays["pattern_embedding"].shape[1]
        marginals = read_marginals(header.get("marginals", []))
        require(not marginals or [type(x) for x in marginals] == [Ordered] * n, "its columns")
        require(count >= 2 and width >= 2, "its number of draws")
        sides = arrays["slopes"].shape[1], arrays["pattern_moments"].shape[1]
        require(sides == (2 + known + features, 1 + known), "its number of features")
        scales, left = floats("col_scales"), floats("left")
        offsets = Offsets(float(header["offset"]), floats("row_offsets"), floats("col_offsets"))
        return cls(
            Estimate(Point(left, np.ones(left.shape[1]), floats("right")), offsets, scales),
            floats("row_draws", dtype),
            floats("col_draws", dtype),
            floats("slopes"),
            floats("precisions"),
            floats("bare_precisions"),
            floats("row_noise"),
            floats("col_noise"),
            float(header["noise"]),
            floats("col_centres"),
            scales,
            float(header["mean_weight"]),
            PatternFeatures(
                floats("pattern_embedding", "f4"),
                floats("pattern_counts"),
                floats("pattern_moments", "f4"),
            ),
            marginals,
        )


def _of_lines(values: Floats, lines: Integers) -> Floats:
    return np.where(lines == UNSEEN, np.median(values) if UNSEEN in lines else 0, values[lines])
