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
_HOPELESS = 1e300
_STRAIGHT = 1e-3  # the second difference over the first; the error is about its square


class _AllCells:
    """Changes are a matrix with a row for each coordinate."""

    def __init__(self, residuals: int, dim: int) -> None:
        require_memory(
            40.0 * residuals * dim,
            f"a dense Jacobian of {residuals:,} × {dim:,}",
            "give jac_sparsity, or a sparse or matrix-free jac",
        )
        self._residuals = residuals

    def ends(self, at: Callable[[Floats], Floats], steps: Floats, wanted: Flags) -> Floats:
        values, step = np.zeros((len(steps), self._residuals)), np.zeros(len(steps))
        for j in wanted.nonzero()[0].tolist():
            step[j] = steps[j]
            values[j] = at(step)
            step[j] = 0
        return values

    def of_rows(self, residual: Floats) -> Floats:
        return residual

    def of_columns(self, values: Any) -> Any:
        return values[:, None]

    def largest(self, changes: Floats) -> Floats:
        return np.asarray(np.abs(changes).max(axis=-1))

    def matrix(self, entries: Floats) -> Any:
        return entries.T


class _ListedCells:
    """Changes are the entries of a CSC pattern. Columns that share no row share a call."""

    def __init__(self, pattern: Any) -> None:
        self._pattern = by_column = pattern.tocsc()
        arrays = by_column.indptr, by_column.indices, pattern.indptr, pattern.indices
        self._groups = column_groups(*(x.astype(np.int64) for x in arrays))
        self._columns = np.repeat(np.arange(pattern.shape[1]), np.diff(by_column.indptr))
        groups = self._groups[self._columns]
        cuts = np.cumsum(np.bincount(groups, minlength=self._groups.max() + 1))
        self._entries = np.split(np.argsort(groups, kind="stable"), cuts)

    def ends(self, at: Callable[[Floats], Floats], steps: Floats, wanted: Flags) -> Floats:
        values = np.zeros(len(self._columns))
        for group in np.unique(self._groups[wanted]):
            entries, residual = self._entries[group], at(steps * (wanted & (self._groups == group)))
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
        self._residual_at, self._epsilon, self._box = residual_at, epsilon, box
        self._relative_steps = relative_steps
        """The user's, which may grow but never shrink."""
        self._cells: _AllCells | _ListedCells
        if sparsity is None or manifold.dim == 0:
            self._cells = _AllCells(residuals, manifold.dim)
        else:
            self._cells = _ListedCells(_tangent_pattern(sparsity, manifold, residuals))

    def error(self, central: bool) -> float:
        """Of a column, relative to its norm."""
        return 3 * math.pow(self._epsilon, 2 / 3 if central else 1 / 2)

    def jacobian(self, frame: Frame, residual: Floats, sizes: Floats, central: bool) -> Any:
        """Where a size is 0, nothing is known of the coordinate's scale."""
        cells, share = self._cells, self._epsilon ** (1 / 3 if central else 1 / 2)
        centre, unknown = cells.of_rows(residual), sizes == 0
        level = cells.largest(centre)
        chosen = self._relative_steps
        steps = _power_of_two((share if chosen is None else chosen) * np.where(unknown, 1.0, sizes))
        low, high = self._box.room(frame.point) if self._box else (-np.inf, np.inf)
        longest = np.maximum(-low, high) / 2
        wanted, grown = np.ones(len(steps), bool), np.zeros(len(steps), bool)
        entries, faults = np.array(np.nan), np.array(np.inf)
        for _ in range(_MOST_TRIES):
            sides = None
            if self._box and (2 * steps > np.minimum(high, -low)).any():
                steps = np.minimum(steps, longest)
                sides = np.where(2 * steps > high, -1, 1) * (steps > np.minimum(high, -low))
            change, bend = self._changes(frame, centre, steps, sides, wanted, central)
            size, found = cells.largest(change), change / cells.of_columns(steps)
            lost = size < 1e-4 * share * level
            bent = (bend > _STRAIGHT * size) & (bend > 1e3 * self._epsilon * level)
            wild = ~np.isfinite(size) | (
                (unknown | grown) & (size > 1e4 * share * level) & (level > 0)
            )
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
            shrunk &= chosen is None or ~np.isfinite(size)
            if not (wanted := grown | shrunk).any():
                break
            steps = steps * np.where(grown, 2.0**10, np.where(wild, 2.0**-14, 2.0**-6))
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
        """The first difference, one-sided where a side is not finite, and the second's size.

        `sides` is 1 or -1 for a coordinate that has room on that side alone, and else 0.
        """
        cells, box = self._cells, None if sides is None else self._box

        def at(step: Floats) -> Floats:
            return self._residual_at(box.nudged(frame, step) if box else frame.retract(step))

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
    """Adding such a step to a larger number is exact."""
    return np.asarray(np.ldexp(1.0, np.frexp(steps)[1] - 1))


def _tangent_pattern(sparsity: Any, manifold: Manifold, residuals: int) -> Any:
    from scipy.sparse import csr_array

    expected = residuals, sum(manifold._ambient_sizes())
    if np.shape(sparsity) != expected:
        raise ValueError(f"jac_sparsity must have the shape {expected}, not {np.shape(sparsity)}")
    listed: Any = csr_array(sparsity)
    return (listed != 0).astype(np.float64) @ basis_pattern(manifold)
