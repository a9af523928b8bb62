"""What a posterior's file holds. docs/reference/formats.md has the format."""

import functools
from typing import Any

import numpy as np

from rlm._data.frames import Levels
from rlm._data.ids import objects
from rlm._data.stored_ids import decoded, notes_on_columns, stored_labels
from rlm._optimize.report import Report
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.factors.logarithms import LogBelief
from rlm._posterior.features import Encoding
from rlm._posterior.limits import Limits
from rlm._posterior.tables.belief import TableBelief
from rlm._storage import archive
from rlm._storage.schema import (
    Array,
    Arrays,
    checked_sizes,
    damaged,
    finite,
    ids,
    integers,
    numbers,
    optional,
    require,
)

FORMAT = "rlm-posterior"
VERSION = 2
_MODELS: dict[str, Any] = {"factors": FactorBelief, "logarithms": LogBelief, "table": TableBelief}
_ARRAYS = {
    "row_ids": ids("rows"),
    "col_ids": ids("columns"),
    "col_ranges": numbers(3, "columns"),
    "column_limits": optional(numbers(2, "columns")),
}
_ARRAYS_OF_LIMITS = {"limit_cells": integers(2, "limits"), "limits": numbers(2, "limits")}
_ARRAYS_OF_FEATURES = {
    "feature_means": finite("raw features"),
    "feature_scales": finite("raw features"),
    "feature_basis": optional(finite("raw features", "features")),
}
_ARRAYS_OF_FACTORS = {
    "left": finite("rows", "rank"),
    "right": finite("columns", "rank"),
    "row_offsets": finite("rows"),
    "col_offsets": finite("columns"),
    "col_centres": finite("columns"),
    "col_scales": finite("columns"),
    "row_draws": finite("draws", "rows", "width"),
    "col_draws": finite("draws", "columns", "width"),
    "slopes": finite("draws", "predictors", "width"),
    "precisions": finite("draws", "width", "width"),
    "bare_precisions": finite("draws", "width", "width"),
    "row_noise": finite("rows"),
    "col_noise": finite("columns"),
    "pattern_embedding": finite("columns", "embedded"),
    "pattern_counts": finite(2),
    "pattern_moments": finite(2, "moments"),
}
_ARRAYS_OF_TABLE = {
    "bounds": numbers(2, "rows", "latents"),
    "moments": finite(3, "rows", "latents"),
    "precisions": finite("draws", "latents", "latents"),
}
_ARRAYS_OF_MIXTURE = {
    "groups": integers("rows", "variables"),
    "categories": finite("rows", "categorical"),
    "effects": finite("draws", "levels", "latents"),
    "chances": finite("draws", "components", "levels"),
}


def contents(result: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a `Posterior`."""
    (header, arrays), (rows, cols) = result._belief.contents(), result._labels
    header |= {
        "model": next(name for name, kind in _MODELS.items() if isinstance(result._belief, kind)),
        "shape": list(result.shape),
        **notes_on_columns(cols),
        "levels": [[x, y.values.tolist(), y.is_ordered] for x, y in result._levels.items()],
        "report": result.report._state(),
    }
    arrays |= {"row_ids": rows.ids, "col_ids": cols.ids, "col_ranges": result._ranges}
    arrays |= {"column_limits": result._column_limits}
    if result._limits.size:
        arrays |= {
            "limit_cells": np.array(result._limits[:2]),
            "limits": np.array(result._limits[2:]),
        }
    if encoding := result._row_encoding:
        levels = [None if x is None else x.tolist() for x in encoding.levels]
        header["row_features"] = {"names": encoding.names, "levels": levels}
        arrays |= {
            "feature_means": encoding.means,
            "feature_scales": encoding.scales,
            "feature_basis": encoding.basis,
        }
    return header, {key: array for key, array in arrays.items() if array is not None}


def _schema(header: dict[str, Any], arrays: Arrays) -> dict[str, Array]:
    schema = dict(_ARRAYS)
    if header["model"] != "table":
        schema |= _ARRAYS_OF_FACTORS
    elif "means" in arrays:  # version 1
        schema |= _ARRAYS_OF_TABLE | {"means": finite("draws", 1, "latents")}
    else:
        schema |= _ARRAYS_OF_TABLE | _ARRAYS_OF_MIXTURE
    if "limits" in arrays:
        schema |= _ARRAYS_OF_LIMITS
    if header.get("row_features"):
        schema |= _ARRAYS_OF_FEATURES
    return schema


def read(header: dict[str, Any], arrays: Arrays) -> tuple[Any, ...]:
    """The arguments of `Posterior`."""
    m, n = map(int, header["shape"])
    checked_sizes(arrays, _schema(header, arrays), rows=m, columns=n)
    floats = functools.partial(archive.floats, arrays)
    encoding = None
    if stored := header.get("row_features"):
        encoding = Encoding(
            stored["names"] and list(map(decoded, stored["names"])),
            [None if x is None else objects(decoded(list(x))) for x in stored["levels"]],
            floats("feature_means"),
            floats("feature_scales"),
            floats("feature_basis") if "feature_basis" in arrays else None,
        )
    levels = {int(x): Levels(objects(decoded(list(y))), bool(z)) for x, y, z in header["levels"]}
    for column, own in levels.items():
        require(0 <= column < n and len(own.values), "its categories")
        if header.get("marginals"):
            codes = set(header["marginals"][column]["levels"])
            may_lack_codes = header["model"] != "table" or "limits" in arrays
            require(
                codes <= set(range(len(own.values))) and (codes or may_lack_codes), "its categories"
            )
    return (
        _MODELS[header["model"]].read(header, arrays, encoding.width if encoding else 0),
        (stored_labels(header, arrays, "row_ids", m), stored_labels(header, arrays, "col_ids", n)),
        levels,
        floats("col_ranges"),
        encoding,
        Report._from_state(header["report"]),
        _read_limits(arrays, m, n),
        floats("column_limits") if "column_limits" in arrays else None,
    )


def _read_limits(arrays: Arrays, m: int, n: int) -> Limits:
    if "limits" not in arrays:
        return Limits.none()
    rows, cols = arrays["limit_cells"].astype(np.int64, casting="safe")
    low, high = archive.floats(arrays, "limits")
    is_inside = (rows >= 0) & (rows < m) & (cols >= 0) & (cols < n) & (low < high)
    if not is_inside.all() or np.any(np.diff(rows * n + cols) <= 0):
        raise damaged("its limits are out of range or out of order")
    return Limits(rows, cols, low, high)
