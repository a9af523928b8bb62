"""The observed entries, sorted once by rows and once by columns.

Under MPI each process has some of the rows, and all of the columns. The layers above do not know
that: they get every total, and make every decision, through the last group of methods here.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._core.sampling import multiply, residual_gradient
from rlm._data.moments import Columns
from rlm._data.triplets import Shape, Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS, Layout, other_side
from rlm._lowrank.data.residual_sizes import ResidualSizes
from rlm._lowrank.data.units import Units
from rlm._runtime.communicator import SERIAL, Communicator
from rlm._typing import Factor, Flags, Floats, Integers

_Item = TypeVar("_Item")
_Summed = TypeVar("_Summed", int, float, NDArray[Any])


@dataclass(frozen=True)
class Dataset:
    """Rows and columns are the solver's; see `layout`."""

    entries: Triplets
    """As the user gave them."""
    moments: Columns | None
    """Of the user's columns, if the units needed them."""
    layout: Layout
    units: Units
    by_row: Pattern
    by_col: Pattern
    data_norm: float
    shape: Shape
    size: int
    density: float
    """The mean weight of a cell, unobserved ones counting as 0. These four cover all processes."""
    col_counts: Integers
    has_repeats: bool
    """Whether a pair is listed twice. If so, nothing else here is of use."""
    held_out: tuple[Pattern, Pattern] | None = None
    """Some of the entries again, with their weights negated, which takes them out of every sum."""

    @property
    def patterns(self) -> tuple[Pattern, Pattern]:
        return self.by_row, self.by_col

    @property
    def own_shape(self) -> Shape:
        """Of this process's part."""
        return self.by_row.lines, self.by_col.lines

    @property
    def threads(self) -> int:
        return self.by_row.threads

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """Each line's number of entries."""
        return self.by_row.counts.astype(np.float64), self.col_counts.astype(np.float64)

    @cached_property
    def masses(self) -> tuple[Floats, Floats]:
        """Each line's total weight."""
        return self.by_row.masses(), self.by_col.masses()

    @cached_property
    def largest_value(self) -> float:
        """In standard deviations, for which all entries count alike."""
        values = self.by_row.values[: self.by_row.size]
        origin, unit = 0.0, 1.0
        if values.dtype == np.float32:  # those are stored as they came
            origin, unit = self.units.mean, self.units.value_unit
        ends = np.array([values.min(), values.max()] if len(values) else [], np.float64)
        ends = (ends - origin) / unit
        if self.by_row.weights is not None:
            scaled = (values.astype(np.float64) - origin) / unit
            mean, square = self.total(np.array([scaled.sum(), np.sum(scaled**2)])) / self.size
            ends = (ends - mean) / (math.sqrt(max(square - mean**2, 0)) or 1.0)
        return self.largest(float(np.abs(ends).max(initial=0)))

    @cached_property
    def training_sums(self) -> tuple[int, float]:
        """The number of the entries that are not held out, and their weighted squares."""
        if self.held_out is None:
            return self.size, self.data_norm**2
        held = self.held_out[ROWS]
        squares = self.total(float(np.sum(held.values**2 * np.asarray(held.weights))))
        return self.size - self.total(held.size), self.data_norm**2 + squares

    def degrees_of_freedom(self, rank: int) -> int:
        """The number of free parameters in a matrix of this shape and rank."""
        return rank * (sum(self.shape) - rank)

    def noise_edge(self, norm: float) -> float:
        """The spectral norm of random entries with this norm."""
        return norm * sum(math.pow(side, -0.5) for side in self.shape)

    def amplification(self, s: Floats) -> float:
        """The root mean square of a matrix with these singular values, over the data's."""
        return math.hypot(*s) * math.sqrt(self.density) / (self.data_norm or 1.0)

    # Passes over the entries. `own` is the factor of `side`, and `other` the opposite one.

    def multiply(self, side: int, other: Factor) -> Factor:
        """The weighted data times a factor."""
        product = multiply(self.patterns[side], None, other)
        if self.held_out is not None:
            product += multiply(self.held_out[side], None, other)
        return product

    def residual_product(self, side: int, own: Factor, other: Factor) -> Factor:
        """The weighted residuals times `other`."""
        held_out = None if self.held_out is None else self.held_out[side]
        return residual_gradient(self.patterns[side], own, other, further=held_out)[1]

    def weighted_sums(self, side: int, terms: Floats, other: Factor) -> Factor:
        """Σ w t p over each line, for one term t an entry."""
        return multiply(self.patterns[side], terms, other)

    def residual_sizes(self, by_row: Floats) -> ResidualSizes:
        return ResidualSizes(by_row, self.by_row.weights, self.by_row.size, self.comm, self.threads)

    # Other views of the same sorted entries.

    def with_patterns(self, by_row: Pattern, by_col: Pattern) -> "Dataset":
        """A copy whose entries have other weights or values, as a likelihood gives them."""
        return replace(self, by_row=by_row, by_col=by_col)

    def with_deviations(self, rows: Floats, cols: Floats) -> "Dataset":
        """A copy whose products are those of the residuals over their noise's deviations.

        An entry's is its row's times its column's, over the root of its weight.
        """
        weighted = self.with_variances(rows**2, cols**2).patterns
        return self.with_patterns(*(_with_root_weights(pattern) for pattern in weighted))

    def with_variances(self, rows: Floats, cols: Floats) -> "Dataset":
        """A copy in which each weight is divided by the variances of its row and its column."""
        patterns = []
        for pattern, own, other in ((self.by_row, rows, cols), (self.by_col, cols, rows)):
            size, weights = pattern.size, pattern.new_per_entry(np.float64)
            weights[:size] = 1 / (own[pattern.own_index()] * other[pattern.index[:size]])
            if pattern.weights is not None:
                weights[:size] *= pattern.weights[:size]
            patterns.append(pattern.with_weights(weights))
        return self.with_patterns(*patterns)

    def restricted_to(self, inside: Triplets) -> "Dataset":
        """A copy with these entries alone, which are from `inward`. Lines may then be empty."""
        weights = None if self.by_row.weights is None else inside.weights
        by_row, by_col = self._sort_inside(inside, weights)
        size = self.total(by_row.size)
        return replace(
            self,
            by_row=by_row,
            by_col=by_col,
            size=size,
            density=self.density * size / self.size,
            col_counts=self.total(by_col.counts.copy()),
        )

    def inward(self, entries: Triplets) -> tuple[Flags, Triplets]:
        """Which of some entries lie in lines that the solver has, and those in its terms."""
        layout, units = self.layout, self.units
        rows = layout.solver_lines(ROWS, entries.rows)
        cols = layout.solver_lines(COLUMNS, entries.cols)
        values = units.columns.convert(entries).values.astype(np.float64)
        values = (values - units.mean) / units.value_unit
        weights = np.ones(len(values)) if entries.weights is None else entries.weights
        inside = Triplets(
            *layout.turned(rows, cols), values, weights / units.weight_unit, self.own_shape
        )
        covered = (rows >= 0) & (cols >= 0)
        return covered, inside.take(covered)

    def holding_out(self, inside: Triplets) -> "Dataset":
        """A copy without these entries, which are from `inward`."""
        assert inside.weights is not None
        return replace(self, held_out=self._sort_inside(inside, -inside.weights))

    def _sort_inside(self, inside: Triplets, weights: Floats | None) -> tuple[Pattern, Pattern]:
        listed = inside.rows, inside.cols, inside.values, weights
        by_row = Pattern(*listed, self.own_shape, ONE_PANEL, self.threads)
        by_col = by_row.transposed(ONE_PANEL)
        by_row.share(self.comm, shared=False)
        by_col.share(self.comm, shared=True)
        return by_row, by_col

    def with_all_lines(self, side: int) -> Pattern:
        """The entries by the user's `side`, in a matrix that has the user's empty lines too."""
        layout, other = self.layout, other_side(side)
        pattern = layout.turned(self.by_row, self.by_col)[side]
        shape = layout.shape[side], layout.shape[other]
        return pattern.with_empty_lines(layout.kept[side], layout.kept[other], shape)

    # Totals and decisions over all processes. All must call these, in the same order.

    @property
    def comm(self) -> Communicator:
        return self.entries.comm

    @property
    def is_distributed(self) -> bool:
        return self.comm is not SERIAL

    def total(self, value: _Summed) -> _Summed:
        """Of a sum over this process's entries or rows. An array is summed in place."""
        return self.comm.sum(value)

    def total_over_lines(self, side: int, value: _Summed) -> _Summed:
        """Of a sum over the lines of one side."""
        return self.comm.sum(value) if side == ROWS else value

    def totals_by_line(self, side: int, values: NDArray[Any]) -> NDArray[Any]:
        """Of sums over this process's entries, one for each line."""
        return self.comm.sum(values) if side == COLUMNS else values

    def largest(self, value: float) -> float:
        return max(self.comm.allgather(value))

    def anywhere(self, flag: object) -> bool:
        return self.comm.any(flag)

    def joined(self, array: NDArray[Any]) -> NDArray[Any]:
        return self.comm.joined(array)

    def agreed(self, value: _Item) -> _Item:
        """The first process's result of BLAS or LAPACK, which may differ among nodes."""
        return self.comm.agreed(value)

    def agreed_object(self, value: _Item) -> _Item:
        """The same for any value that can be pickled."""
        return self.comm.allgather(value)[0]


def _with_root_weights(pattern: Pattern) -> Pattern:
    assert pattern.weights is not None
    roots = pattern.new_per_entry(np.float64)
    roots[: pattern.size] = np.sqrt(pattern.weights[: pattern.size])
    return pattern.with_weights(roots)
