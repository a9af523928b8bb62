"""What a CP decomposition knows of its fit, and how a file or a pickle stores that."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlm._data.labels import Labels
from rlm._data.stored_ids import encoded, stored_labels, without_object_ids
from rlm._optimize.report import Report
from rlm._pickles import State
from rlm._storage import archive
from rlm._storage.files import PathLike
from rlm._storage.schema import (
    Array,
    Arrays,
    checked_sizes,
    damaged,
    finite,
    ids,
    integers,
    optional,
)
from rlm._tensors.observed import Observed

FORMAT = "rlm-cp"
VERSION = 2


@dataclass(frozen=True)
class Facts:
    """The defaults are for results of format version 1, which has only the first two."""

    non_negative: tuple[int, ...] = ()
    observed: Observed = field(default_factory=Observed)
    labels: tuple[Labels, ...] | None = None
    names: tuple[str, ...] = ()
    """Of the modes, if they came as a table's columns."""
    ridge: float = 0.0
    validation_rmse: float | None = None
    explained: float | None = None
    diverging: tuple[int, ...] = ()
    is_folded_in: bool = False

    def state(self) -> State:
        return {
            "non_negative": self.non_negative,
            "mask": self.observed.packed_mask,
            "positions": self.observed.positions,
            "ids": None if self.labels is None else [x.ids for x in self.labels],
            "names": self.names,
            "ridge": self.ridge,
            "validation_rmse": self.validation_rmse,
            "explained": self.explained,
            "diverging": self.diverging,
            "folded_in": self.is_folded_in,
        }

    @classmethod
    def from_state(cls, state: State) -> "Facts":
        labels = None
        if state.get("ids") is not None:
            labels = tuple(map(Labels, map(len, state["factors"]), state["ids"]))
        return cls(
            non_negative=tuple(state.get("non_negative", ())),
            observed=Observed(state.get("mask"), state.get("positions")),
            labels=labels,
            names=tuple(state.get("names", ())),
            ridge=state.get("ridge", 0.0),
            validation_rmse=state.get("validation_rmse"),
            explained=state.get("explained"),
            diverging=tuple(state.get("diverging", ())),
            is_folded_in=state.get("folded_in", False),
        )


_IN_HEADER = (
    "non_negative",
    "names",
    "ridge",
    "validation_rmse",
    "explained",
    "diverging",
    "folded_in",
)


def write(path: PathLike, state: State) -> None:
    """`state` is that of a pickle."""
    arrays = {"weights": state["weights"], "mask": state["mask"]}
    for name, key in (("factor", "factors"), ("positions", "positions"), ("ids", "ids")):
        arrays |= {f"{name}_{mode}": x for mode, x in enumerate(state[key] or ())}
    header = {key: state[key] for key in _IN_HEADER}
    header |= {"shape": list(map(len, state["factors"])), "report": state["report"]._state()}
    present = {name: x for name, x in arrays.items() if x is not None}
    archive.write(path, FORMAT, VERSION, *without_object_ids(header, present), encoded)


def _schema(order: int, has_positions: bool) -> dict[str, Array]:
    schema = {"weights": finite("rank"), "mask": optional(integers("bytes"))}
    for mode in range(order):
        schema[f"factor_{mode}"] = finite(f"side {mode}", "rank")
        schema[f"ids_{mode}"] = ids(f"side {mode}")
        if has_positions:
            schema[f"positions_{mode}"] = integers("cells")
    return schema


def read(header: dict[str, Any], arrays: Arrays) -> State:
    """Checks the contents of a saved file, and turns them into the state of a pickle."""
    shape = header["shape"]
    modes = list(enumerate(shape))
    sides = {f"side {mode}": side for mode, side in modes}
    rank = checked_sizes(arrays, _schema(len(shape), "positions_0" in arrays), **sides)["rank"]
    if len(shape) < 3 or min(rank, *shape) < 1:
        raise damaged(f"it claims the shape {shape} and the rank {rank}")
    state = {key: header[key] for key in _IN_HEADER if key in header}
    state["factors"] = [archive.floats(arrays, f"factor_{mode}") for mode, _ in modes]
    state["weights"] = archive.floats(arrays, "weights")
    state["ids"] = [stored_labels(header, arrays, f"ids_{k}", side).ids for k, side in modes]
    state["report"] = Report._from_state(header["report"])

    for key, bound in (("non_negative", len(shape)), ("diverging", rank)):
        if not all(type(x) is int and 0 <= x < bound for x in state.get(key, ())):
            raise damaged(f"{key} cannot be {state[key]}")
    state["names"] = list(map(str, state.get("names", ())))
    if len(state["names"]) not in (0, len(shape)):
        raise damaged("names should have one for each mode")
    for key in ("ridge", "validation_rmse", "explained"):
        if state.get(key) is not None or key == "ridge":
            state[key] = float(state.get(key, 0.0))

    state["mask"] = mask = arrays.get("mask")
    mask_bytes = (math.prod(shape) + 7) // 8
    if mask is not None and (mask.dtype != np.uint8 or mask.shape != (mask_bytes,)):
        raise damaged("mask should have a bit for each cell")
    if "positions_0" in arrays:
        state["positions"] = positions = [arrays[f"positions_{k}"] for k, _ in modes]
        for indices, side in zip(positions, shape, strict=True):
            if not (indices.dtype.kind == "u" and indices.size and indices.max() < side):
                raise damaged("the cells' positions do not fit the shape")
    return state
