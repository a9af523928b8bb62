"""What a run of the factor model leaves: the mean, some draws, and each line's noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from rlm._core.gibbs import variance_over_draws
from rlm._core.pattern import Pattern
from rlm._data.labels import UNSEEN
from rlm._data.triplets import Triplets
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._manifolds.fixed_rank import Point
from rlm._posterior.factors.lines import Lines, facing
from rlm._posterior.factors.mean import RunningMean
from rlm._posterior.factors.pattern_features import PatternFeatures
from rlm._posterior.policy import FACTORS
from rlm._posterior.prior import Prior
from rlm._runtime.threads import threads_for
from rlm._storage import archive
from rlm._typing import Factor, Floats, Integers


class Units(NamedTuple):
    """The sampler sees (value − centre) / scale, by column, and weights over their mean."""

    centres: Floats
    scales: Floats
    weight: float

    def pattern(self, entries: Triplets, side: int, dtype: Any, threads: int) -> Pattern:
        values = (entries.values - self.centres[entries.cols]) / self.scales[entries.cols]
        weights = None if entries.weights is None else entries.weights / self.weight
        order = slice(None, None, -1 if side else 1)
        own, other = (entries.rows, entries.cols)[order]
        m, n = entries.shape[side], entries.shape[1 - side]
        return Pattern(own, other, values.astype(dtype), weights, (m, n), 31, threads)


def design(of_pattern: PatternFeatures, pattern: Pattern, features: Floats | None) -> Floats:
    parts: list[Any] = [np.ones((pattern.lines, 1), np.float32), of_pattern.of(pattern)]
    return np.hstack(parts if features is None else [*parts, features])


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
    units: Units
    of_pattern: PatternFeatures

    @property
    def unordered(self) -> list[int]:
        return []

    @property
    def column_units(self) -> tuple[Floats, Floats]:
        return self.units.centres, self.units.scales

    @property
    def description(self) -> str:
        return f"{self.cols.shape[2] - 1} factors and offsets"

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        """An UNSEEN line is, in each draw, another one of those that there are."""
        threads = threads_for(len(rows) * self.rows[:, 0].size, threads)
        variances = variance_over_draws(self.rows, self.cols, rows, cols, threads)
        if noise:
            variances += self._noise_at(rows, cols)
        return np.asarray(np.sqrt(variances) * _of_lines(self.units.scales, cols))

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        mean, half = self.estimate.at(rows, cols, threads), self.std(rows, cols, noise, threads)
        half *= ndtri((1 + level) / 2)
        return mean - half, mean + half

    def likeliest(self, values: Floats, cols: Integers) -> Floats:
        return values

    def samples(
        self,
        rows: Integers,
        cols: Integers,
        draws: Integers,
        rng: np.random.Generator,
        threads: int,
    ) -> Iterator[Floats]:
        deviations, scales = np.sqrt(self._noise_at(rows, cols)), self.units.scales
        for draw in draws:
            left, right = (np.asarray(x[draw], np.float64) for x in (self.rows, self.cols))
            offsets = Offsets(0.0, left[:, -1], right[:, -1] + self.units.centres / scales)
            point = Point(left[:, :-1], np.ones(left.shape[1] - 1), right[:, :-1])
            i, j = (
                np.where(x == UNSEEN, rng.integers(len(y)), x)
                for x, y in ((rows, left), (cols, right))
            )
            shake = deviations * scales[j] * rng.standard_normal(len(rows))
            yield Estimate(point, offsets, scales).at(i, j, threads) + shake

    def _noise_at(self, rows: Integers, cols: Integers) -> Floats:
        return self.noise * _of_lines(self.row_noise, rows) * _of_lines(self.col_noise, cols)

    def folded(
        self, new: Triplets, features: Floats | None, rng: np.random.Generator, threads: int
    ) -> Self:
        """New rows are drawn given each kept draw of the columns and of the rows' prior."""
        (count, _, width), dtype = self.cols.shape, self.cols.dtype
        pattern = self.units.pattern(new, 0, dtype, threads_for(len(new.values) * width, threads))
        start = np.zeros((new.shape[0], width), dtype)
        lines = Lines(
            pattern, design(self.of_pattern, pattern, features), start, FACTORS.noise_shape
        )
        mean = RunningMean(
            width + 1 + FACTORS.mean_rank, [np.ones(x) for x in new.shape], pattern.threads
        )
        draws, variances = np.empty((count, *start.shape), dtype), np.zeros(len(start))
        for draw in [0, 0, *range(count)]:  # the first two find the rows' noise
            prior = Prior(self.slopes[draw], self.precisions[draw])
            lines.redraw(
                self.cols[draw],
                1 / self.col_noise,
                prior,
                self.noise,
                0.0,
                rng,
                self.bare_precisions[draw],
            )
            draws[draw] = lines.draw[:, :width]
            variances += lines.variances / (count + 2)
            mean.add(lines.mean[:, : width + 1], facing(self.cols[draw], width)[:, : width + 1])
        estimate = mean.estimate(self.units.centres, self.units.scales)
        return replace(self, estimate=estimate, rows=draws, row_noise=variances)

    def contents(self) -> tuple[dict[str, Any], archive.Arrays]:
        (left, _, right), (overall, row_offsets, col_offsets) = (
            self.estimate.point,
            self.estimate.offsets,
        )
        arrays = {
            "left": left,
            "right": right,
            "row_offsets": row_offsets,
            "col_offsets": col_offsets,
            "col_centres": self.units.centres,
            "col_scales": self.units.scales,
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
        return {"offset": overall, "noise": self.noise, "mean_weight": self.units.weight}, arrays

    @classmethod
    def read(
        cls, header: dict[str, Any], arrays: archive.Arrays, shape: tuple[int, int], features: int
    ) -> Self:
        def floats(name: str, *sides: int, dtype: Any = np.float64) -> Floats:
            return archive.floats(arrays, name, *sides, dtype=dtype)

        (m, n), rank, (count, _, width) = shape, arrays["left"].shape[1], arrays["col_draws"].shape
        dtype, known = (
            "f4" if arrays["col_draws"].itemsize == 4 else "f8",
            arrays["pattern_embedding"].shape[1],
        )
        if count < 2 or width < 2:
            raise ValueError("it is damaged: it has too few draws")
        units = Units(
            floats("col_centres", n), floats("col_scales", n), float(header["mean_weight"])
        )
        offsets = Offsets(
            float(header["offset"]), floats("row_offsets", m), floats("col_offsets", n)
        )
        return cls(
            Estimate(
                Point(floats("left", m, rank), np.ones(rank), floats("right", n, rank)),
                offsets,
                units.scales,
            ),
            floats("row_draws", count, m, width, dtype=dtype),
            floats("col_draws", count, n, width, dtype=dtype),
            floats("slopes", count, 2 + known + features, width),
            floats("precisions", count, width, width),
            floats("bare_precisions", count, width, width),
            floats("row_noise", m),
            floats("col_noise", n),
            float(header["noise"]),
            units,
            PatternFeatures(
                floats("pattern_embedding", n, known, dtype="f4"),
                floats("pattern_counts", 2),
                floats("pattern_moments", 2, 1 + known, dtype="f4"),
            ),
        )


def _of_lines(values: Floats, lines: Integers) -> Floats:
    return np.where(lines == UNSEEN, np.median(values) if UNSEEN in lines else 0, values[lines])
