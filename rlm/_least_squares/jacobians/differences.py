"""The Jacobian along a frame's axes, by differences whose steps adapt to each coordinate.

A step starts as a share of the coordinate's size. It grows if the residual's change is lost in
rounding, and shrinks if the residual bends within it, or is not finite at its end. Near a bound,
both points of a difference lie on the other side.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlm._core.colouring import column_groups
from rlm._least_squares.bounds import Box
from rlm._manifolds.base import Manifold
from rlm._manifolds.frame import Frame, basis_pattern
from rlm._runtime.memory import require_memory
from rlm._typing import Flags, Floats, Integers

_MOST_TRIES = 8
_HOPELESS = 1e300  # the estimated error of a column that is of no use
# The residual counts as straight within a step if the second difference is below this share of the
# first. The derivative's relative error is then about the square of this.
_STRAIGHT = 1e-3
# The factors by which a step changes before the next try.
_GROW_IF_LOST = 2.0**10
_SHRINK_IF_BENT = 2.0**-6
_SHRINK_IF_WILD = 2.0**-14


class _AllCells:
    """The layout of a dense Jacobian. Changes in the residual have a row for each coordinate."""

    def __init__(self, residuals: int, dim: int) -> None:
        require_memory(
            40.0 * residuals * dim,
            f"a dense Jacobian of {residuals:,} × {dim:,}",
            "give jac_sparsity, or a sparse or matrix-free jac",
        )
        self._residuals = residuals

    def ends(self, at: Callable[[Floats], Floats], steps: Floats, wanted: Flags) -> Floats:
        """The residuals at the end of each `wanted` coordinate's step."""
        values = np.zeros((len(steps), self._residuals))
        step = np.zeros(len(steps))
        for j in wanted.nonzero()[0].tolist():
            step[j] = steps[j]
            values[j] = at(step)
            step[j] = 0
        return values

    def of_rows(self, residual: Floats) -> Floats:
        """Spreads a value for each row of the Jacobian over its entries."""
        return residual

    def of_columns(self, values: Any) -> Any:
        """Spreads a value for each column of the Jacobian over its entries."""
        return values[:, None]

    def largest(self, changes: Floats) -> Floats:
        """The largest size of an entry in each column of the Jacobian."""
        return np.asarray(np.abs(changes).max(axis=-1))

    def matrix(self, entries: Floats) -> Any:
        return entries.T


class _ListedCells:
    """The layout of a sparse Jacobian, with the same methods as `_AllCells`.

    Changes in the residual are the entries of a CSC pattern. Columns that have no row in common
    share one call of the residual.
    """

    def __init__(self, pattern: Any) -> None:
        self._pattern = by_column = pattern.tocsc()
        self._groups = colours_of(pattern)
        self._columns = np.repeat(np.arange(pattern.shape[1]), np.diff(by_column.indptr))
        groups = self._groups[self._columns]
        cuts = np.cumsum(np.bincount(groups, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(groups, kind="stable"), cuts)

    def ends(self, at: Callable[[Floats], Floats], steps: Floats, wanted: Flags) -> Floats:
        values = np.zeros(len(self._columns))
        for group in np.unique(self._groups[wanted]):
            entries = self._entries[group]
            residual = at(steps * (wanted & (self._groups == group)))
            values[entries] = residual[self._pattern.indices[entries]]
        return values

    def of_rows(self, residual: Floats) -> Floats:
        return np.asarray(residual[self._pattern.indices])

    def of_columns(self, values: Any) -> Any:
        return values[self._columns]

    def largest(self, changes: Floats) -> Floats:
        starts = self._pattern.indptr
        tops = np.maximum.reduceat(np.append(np.abs(changes), 0), starts[:-1])
        return np.where(np.diff(starts) > 0, tops, 0.0)

    def matrix(self, entries: Floats) -> Any:
        matrix = self._pattern.copy()
        matrix.data = entries
        return matrix.tocsr()


class Differences:
    def __init__(
        self,
        residual_at: Callable[[Any], Floats],
        manifold: Manifold,
        residuals: int,
        sparsity: Any,
        epsilon: float,
        box: Box | None = None,
        relative_steps: Floats | None = None,
    ) -> None:
        self._residual_at = residual_at
        self._epsilon = epsilon
        self._box = box
        self._relative_steps = relative_steps
        """The user's `diff_step`. Such a step shrinks only if the residual is not finite."""
        self._cells: _AllCells | _ListedCells
        if sparsity is None or manifold.dim == 0:
            self._cells = _AllCells(residuals, manifold.dim)
        else:
            pattern = checked_pattern(sparsity, (residuals, sum(manifold._ambient_sizes())))
            self._cells = _ListedCells(pattern @ basis_pattern(manifold))

    def error(self, central: bool) -> float:
        """The error of a column of the Jacobian, relative to its norm."""
        return 3 * math.pow(self._epsilon, 2 / 3 if central else 1 / 2)

    def jacobian(self, frame: Frame, residual: Floats, sizes: Floats, central: bool) -> Any:
        """The Jacobian at the frame's point, where the residual is `residual`.

        `sizes` has the scale of each coordinate, or 0 where that is unknown. Columns whose step
        proves unsuitable are tried again with another.
        """
        cells = self._cells
        share = self._epsilon ** (1 / 3 if central else 1 / 2)
        centre = cells.of_rows(residual)
        unknown = sizes == 0
        level = cells.largest(centre)
        chosen = self._relative_steps
        relative_steps = share if chosen is None else chosen
        steps = _power_of_two(relative_steps * np.where(unknown, 1.0, sizes))
        low, high = self._box.room(frame.point) if self._box else (-np.inf, np.inf)
        wanted = np.ones(len(steps), bool) if self._box is None else ~self._box.fixed
        # A fixed coordinate is never moved, and gets a column of zeros.
        longest = np.where(wanted, np.maximum(-low, high) / 2, np.inf)
        has_fixed = self._box is not None and self._box.has_fixed
        grown = np.zeros(len(steps), bool)
        # The best estimate of each column so far, and its error. Both are scalars until the first.
        entries, faults = np.array(0.0 if has_fixed else np.nan), np.array(np.inf)
        for _ in range(_MOST_TRIES):
            sides = None
            if self._box and (2 * steps > np.minimum(high, -low)).any():
                steps = np.minimum(steps, longest)
                one_sided = steps > np.minimum(high, -low)
                sides = np.where(one_sided, np.where(2 * steps > high, -1, 1), 0)
            change, bend = self._changes(frame, centre, steps, sides, wanted, central)
            if has_fixed:
                change = np.where(cells.of_columns(wanted), change, 0.0)
            size = cells.largest(change)
            found = change / cells.of_columns(steps)
            # A step is lost if the change is mostly rounding, bent if the residual curves within
            # it, and wild if the change is not finite, or is huge after a step that was a guess.
            lost = size < 1e-4 * share * level
            bent = (bend > _STRAIGHT * size) & (bend > 1e3 * self._epsilon * level)
            huge = (size > 1e4 * share * level) & (level > 0)
            wild = ~np.isfinite(size) | ((unknown | grown) & huge)
            if entries.ndim == 0 and not (lost | bent | wild).any():
                return cells.matrix(found)
            # A retry counts only if it is better, since a noisy function bends at every scale.
            fault = np.fmin((self._epsilon * level + _STRAIGHT * bend) / size, _HOPELESS)
            fault = np.where(wild | (grown & bent), np.where(grown, np.inf, 2 * _HOPELESS), fault)
            better = wanted & (fault <= faults)
            entries = np.where(cells.of_columns(better), found, entries)
            faults = np.where(better, fault, faults)
            reach = np.inf if lost.all() else 0.01 * np.maximum(sizes, 1)
            grown = better & lost & ~bent & (steps < np.minimum(reach, longest))
            shrunk = better & (bent | wild) & (steps > 1e4 * self._epsilon * sizes)
            if chosen is not None:
                shrunk &= ~np.isfinite(size)
            wanted = grown | shrunk
            if not wanted.any():
                break
            shrinkage = np.where(wild, _SHRINK_IF_WILD, _SHRINK_IF_BENT)
            steps = steps * np.where(grown, _GROW_IF_LOST, shrinkage)
        return cells.matrix(entries)

    def _changes(
        self,
        frame: Frame,
        centre: Floats,
        steps: Floats,
        sides: Integers | None,
        wanted: Flags,
        central: bool,
    ) -> tuple[Floats, Any]:
        """The first differences, and the size of each column's second difference.

        A difference is one-sided where the residual is not finite on the other side. `sides` is 1
        or -1 for a coordinate that has room on that side alone, and otherwise 0.
        """
        cells = self._cells
        box = None if sides is None else self._box

        def at(step: Floats) -> Floats:
            return self._residual_at(box.nudge(frame, step) if box else frame.retract(step))

        def change(multiples: Any) -> Floats:
            difference = cells.ends(at, multiples * steps, wanted) - centre
            return np.asarray(difference * cells.of_columns(np.sign(multiples)))

        if sides is None:
            ahead = cells.ends(at, steps, wanted) - centre
        else:
            ahead = change(np.where(sides, sides, 1))
        if not central and np.isfinite(ahead).all():
            return ahead, 0.0
        if sides is None:
            behind = centre - cells.ends(at, -steps, wanted)
        else:
            # The parabola through the three points gives the difference on the side without room.
            second = change(np.where(sides, 2 * sides, -1))
            behind = np.where(cells.of_columns(sides), 3 * ahead - second, second)
        if not np.isfinite(ahead + behind).all():
            ahead = np.where(np.isfinite(ahead), ahead, behind)
            behind = np.where(np.isfinite(behind), behind, ahead)
        return (ahead + behind) / 2, cells.largest(ahead - behind)


def _power_of_two(steps: Floats) -> Floats:
    """Rounds each step down to a power of two, so that adding it to a larger number is exact."""
    return np.asarray(np.ldexp(1.0, np.frexp(steps)[1] - 1))


def colours_of(pattern: Any) -> Integers:
    """Numbers the columns of a CSR array so that no two with one number share a row."""
    by_column = pattern.tocsc()
    arrays = by_column.indptr, by_column.indices, pattern.indptr, pattern.indices
    return column_groups(*(x.astype(np.int64) for x in arrays))


def checked_pattern(sparsity: Any, shape: tuple[int, int]) -> Any:
    """The user's `jac_sparsity` as a CSR array of ones."""
    from scipy.sparse import csr_array

    if np.shape(sparsity) != shape:
        raise ValueError(f"jac_sparsity must have the shape {shape}, not {np.shape(sparsity)}")
    listed: Any = csr_array(sparsity, copy=True)
    listed.sum_duplicates()
    return (listed != 0).astype(np.float64)
