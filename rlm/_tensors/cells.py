"""A tensor as a list of its observed cells, from each form in which users have one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.frames import Frame, as_frame, as_numbers
from rlm._data.ids import label_array
from rlm._data.labels import UNSEEN, Labels
from rlm._data.names import ROLES
from rlm._manifolds.segre import Shape
from rlm._runtime.memory import require_memory
from rlm._typing import Floats, Integers

MOST_MODES = 32


@dataclass(frozen=True)
class Cells:
    """The indices are in range and the values finite. Both may be the caller's own arrays."""

    indices: tuple[Integers, ...]
    values: Floats
    labels: tuple[Labels, ...]
    names: tuple[str, ...] = ()
    """A table's columns, with that of the values last."""

    @property
    def shape(self) -> Shape:
        return tuple(x.size for x in self.labels)

    def take(self, which: NDArray[Any] | slice) -> Self:
        indices = tuple(x[which] for x in self.indices)
        return replace(self, indices=indices, values=self.values[which])

    def transposed(self, modes: Sequence[int]) -> Self:
        indices = tuple(self.indices[k] for k in modes)
        return replace(self, indices=indices, labels=tuple(self.labels[k] for k in modes))

    def in_order_of(self, names: Sequence[str]) -> Self:
        """With its columns matched to a fit's by their names. Other names go by their order."""
        own = self.names[:-1]
        if own and len(set(names)) == len(own) and set(own) == set(names):
            return self.transposed([own.index(x) for x in names])
        if any(x in names and x != y for x, y in zip(own, names, strict=False)):
            raise ValueError(
                f"the columns of ids must be the fit's, {list(names)}, not {list(own)}"
            )
        return self

    def renumbered(self, labels: Sequence[Labels]) -> Self:
        """The same cells among other labels, which must include theirs."""
        if len(labels) != len(self.labels):
            raise ValueError(f"the cells must have {len(labels)} modes, not {len(self.labels)}")
        indices = []
        for mode, (own, known) in enumerate(zip(self.labels, labels, strict=True)):
            at = self.indices[mode]
            if own is not known:
                at = known.positions(f"mode {mode}", at if own.ids is None else own.ids[at])
            if (at == UNSEEN).any():
                label = own.name(self.indices[mode][np.argmin(at)])
                raise ValueError(
                    f"mode {mode} has the id {label!r}, which the fit did not see; drop its cells"
                )
            indices.append(kernel_indices(at))
        return replace(self, indices=tuple(indices), labels=tuple(labels))

    def name(self, positions: Any) -> tuple[Any, ...]:
        """A cell as the user knows it."""
        return tuple(x.name(at) for x, at in zip(self.labels, positions, strict=True))

    def to_array(self, unlisted: float) -> Floats:
        require_memory(8.0 * math.prod(self.shape), "the whole tensor", "take a part of it")
        array = np.full(self.shape, unlisted)
        array[self.indices] = self.values
        return array


def listed_cells(data: Any, shape: Any = None) -> Cells | None:
    """The checked cells of a tuple, a sparse array or a long frame. None for any other `data`."""
    if isinstance(data, Cells):
        cells = data
    elif isinstance(data, tuple) and data and all(map(_is_vector, data)):
        return _of_positions(data[:-1], data[-1], shape)
    elif hasattr(data, "todense"):
        listed = data.tocoo() if hasattr(data, "tocoo") else data
        cells = _of_positions(tuple(listed.coords), listed.data, listed.shape)
    elif (frame := as_frame(_with_index_as_columns(data))) is not None:
        cells = _of_frame(frame)
    else:
        return None
    require_own_shape(shape, cells.shape)
    return cells


def require_own_shape(shape: Any, own: Shape) -> None:
    if shape is not None and _checked_shape(shape, len(own)) != own:
        raise ValueError(f"shape is {tuple(shape)}, but the data's own is {own}; leave shape out")


def kernel_indices(positions: NDArray[Any]) -> Integers:
    """As aligned integers of 32 or 64 bits, with no copy if they are so already."""
    narrow = np.can_cast(positions.dtype, np.int32)
    return np.require(positions, np.int32 if narrow else np.int64, ["A", "E"])


def _is_vector(part: Any) -> bool:
    """A tuple of tuples may also be a dense tensor, whose items have more dimensions."""
    if isinstance(part, list | tuple):
        return not part or np.ndim(part[0]) == 0
    return np.ndim(part) == 1


def _checked_shape(shape: Any, order: int) -> Shape:
    if np.ndim(shape) != 1 or len(shape) != order:
        raise ValueError(f"shape must have {order} sides, one for each mode, not {shape!r}")
    return tuple(_checks.integer("each side of shape", x, 1) for x in shape)


def require_order(order: int, what: str) -> None:
    if order < 3:
        raise ValueError(
            f"a tensor needs three or more {what} and then the values, but this has {order}; "
            "for a matrix, use rlm.complete"
        )
    if order > MOST_MODES:
        raise ValueError(f"a tensor may have up to {MOST_MODES} modes, not {order}")


def _of_positions(indices: Sequence[Any], values: Any, shape: Any) -> Cells:
    require_order(len(indices), "arrays of indices")
    lengths = [len(x) for x in (*indices, values)]
    if len(set(lengths)) > 1:
        raise ValueError(f"the indices and values must be equally long, but have {lengths} items")
    if any(map(np.ma.is_masked, (*indices, values))):
        raise ValueError("the listed cells have masked items; leave those cells out")
    sides = [None] * len(indices) if shape is None else _checked_shape(shape, len(indices))
    checked = []
    labels = []
    for mode, (given, side) in enumerate(zip(indices, sides, strict=True)):
        given = np.asarray(given)
        if given.size and given.dtype.kind not in "iu":
            raise TypeError(
                f"mode {mode} must have integer positions, not {given.dtype}; convert whole "
                "numbers with .astype(int), or pass ids of any kind in a DataFrame"
            )
        positions, bound = _checks.positions(f"mode {mode}", given, side)
        checked.append(positions)
        labels.append(Labels(side or bound))
    return checked_cells(checked, _checks.real_array("values", values), labels)


def _with_index_as_columns(data: Any) -> Any:
    """pandas' groupby leaves the ids in a MultiIndex."""
    has_levels = getattr(getattr(data, "index", None), "nlevels", 1) > 1
    return data.reset_index(allow_duplicates=True) if has_levels else data


def _of_frame(frame: Frame) -> Cells:
    """The last column has the values, and the others have ids. A line without a value is a gap."""
    *id_names, value_name = frame.names
    require_order(len(id_names), "columns of ids")
    if len(set(frame.names)) < len(frame.names):
        raise ValueError(f"the frame's columns must have distinct names, not {frame.names}")
    require_values_last(frame.names)
    indices = []
    labels = []
    for name in id_names:
        what = f"the column {name!r}"
        found, positions = Labels.found_in(what, label_array(what, frame.named(name)))
        if doubt := found.near_twins():
            warnings.warn(doubt, stacklevel=4)
        labels.append(found)
        indices.append(positions)
    values = as_numbers(value_name, frame.named(value_name))
    present = ~np.isnan(values)
    cells = checked_cells([x[present] for x in indices], values[present], labels)
    return replace(cells, names=tuple(map(str, frame.names)))


def require_values_last(names: Sequence[Any]) -> None:
    """Refuses a table such as user, film, rating, time, whose times would be fitted."""
    # A lone "x" is as likely a coordinate as a value.
    of_values = [len(str(x)) > 1 and bool(ROLES[2].fullmatch(str(x))) for x in names]
    if any(of_values) and not of_values[-1]:
        raise ValueError(
            f"the values must be in the last column, which is {names[-1]!r}, but they seem to be "
            f"in {names[of_values.index(True)]!r}; choose the columns in order, or rename that one"
        )


def checked_cells(
    indices: Sequence[NDArray[Any]], values: NDArray[Any], labels: Sequence[Labels]
) -> Cells:
    """From indices that are known to be in range."""
    if not len(values):
        raise ValueError("no cell is observed: the list is empty")
    if (slices := sum(x.size for x in labels)) >= 2**31:
        raise ValueError(
            f"the indices call for {slices:,} slices; number each mode's from 0 without gaps, or "
            "pass the ids in a DataFrame"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        values = np.require(values, dtype, ["A", "E"])
        is_finite = math.isfinite(values.min()) and math.isfinite(values.max())
    cells = Cells(tuple(map(kernel_indices, indices)), values, tuple(labels))
    if not is_finite:
        first = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"the value at {cells.name([x[first] for x in indices])} is {values[first]}; a listed "
            "cell counts as observed, so leave the missing ones out"
        )
    return cells
