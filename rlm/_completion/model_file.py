"""What a completion model's file holds. docs/files.md has the format."""

import datetime
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm import _archive
from rlm._completion.choices import Choices
from rlm._completion.estimate import Estimate
from rlm._completion.frame import Offsets
from rlm._data.inputs import BothLabels
from rlm._data.labels import Labels
from rlm._files import PathLike
from rlm._manifolds.fixed_rank import Point
from rlm._solvers.report import Report
from rlm._typing import Floats

FORMAT = "rlm-completion"
VERSION = 1
_SIDES = ("row_ids", "col_ids")


class Parts(NamedTuple):
    """In the order of the model's fields."""

    estimate: Estimate
    labels: BothLabels
    choices: Choices
    report: Report
    validation_rmse: float | None
    curve: Floats | None
    column_factor: Floats | None


def write(path: PathLike, parts: Parts, extra: dict[str, Any] | None = None) -> None:
    (U, s, V), (offset, row_offsets, col_offsets) = parts.estimate.point, parts.estimate.offsets
    header = {
        "offset": offset,
        "choices": parts.choices._asdict(),
        "validation_rmse": parts.validation_rmse,
        **(extra or {}),
    }
    arrays: dict[str, Any] = {
        "U": U,
        "s": s,
        "V": V,
        "row_offsets": row_offsets,
        "col_offsets": col_offsets,
        "col_scales": parts.estimate.scales,
        "curve": parts.curve,
        "column_factor": parts.column_factor,
    }
    for name, labels in zip(_SIDES, parts.labels, strict=True):
        if labels.ids is not None and labels.ids.dtype == object:
            header[name] = labels.ids.tolist()
        else:
            arrays[name] = labels.ids
    _archive.write(path, FORMAT, VERSION, parts.report, header, arrays, _encoded)


def read(header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Parts:
    floats = functools.partial(_archive.floats, arrays)

    def labels(name: str, size: int) -> Labels:
        if name not in header and name not in arrays:
            return Labels(size)
        ids = arrays[name] if name in arrays else [_decoded(x) for x in header[name]]
        if len(ids) != size:
            raise ValueError(f"it is damaged: {name} should list {size} labels")
        return Labels.listed(name, ids)

    m, n, rank = len(arrays["U"]), len(arrays["V"]), len(arrays["s"])
    offsets = Offsets(float(header["offset"]), floats("row_offsets", m), floats("col_offsets", n))
    point = Point(floats("U", m, rank), floats("s", rank), floats("V", n, rank))
    kinds = Choices.__annotations__
    right = arrays.get("column_factor")
    return Parts(
        Estimate(point, offsets, floats("col_scales", n)),
        (labels("row_ids", m), labels("col_ids", n)),
        Choices(**{name: kind(header["choices"][name]) for name, kind in kinds.items()}),
        _archive.report(header),
        None if header["validation_rmse"] is None else float(header["validation_rmse"]),
        floats("curve", len(arrays["curve"]), 2) if "curve" in arrays else None,
        None if right is None else floats("column_factor", n, right.shape[1]),
    )


def _encoded(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    raise TypeError(
        f"cannot save the id {value!r}, of type {type(value).__name__}; use numbers, strings, "
        "dates, or tuples of those"
    )


def _decoded(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(_decoded, label))
    if isinstance(label, dict) and "date" in label:
        return datetime.date.fromisoformat(label["date"])
    return datetime.datetime.fromisoformat(label["datetime"]) if isinstance(label, dict) else label
