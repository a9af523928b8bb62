"""What a posterior's file holds. docs/files.md has the format."""

from typing import Any

import numpy as np

from rlm._data.frames import Levels
from rlm._data.ids import objects
from rlm._data.stored_ids import decoded, stored_labels
from rlm._optimize.report import Report
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.factors.logarithms import LogBelief
from rlm._posterior.features import Encoding
from rlm._posterior.limits import Limits
from rlm._posterior.tables.belief import TableBelief
from rlm._storage import archive

FORMAT = "rlm-posterior"
VERSION = 2
_MODELS: dict[str, Any] = {"factors": FactorBelief, "logarithms": LogBelief, "table": TableBelief}


def contents(result: Any) -> tuple[dict[str, Any], archive.Arrays]:
    """The header and the arrays of a `Posterior`."""
    (header, arrays), (rows, cols) = result._belief.contents(), result._labels
    header |= {
        "model": next(name for name, kind in _MODELS.items() if isinstance(result._belief, kind)),
        "shape": list(result.shape),
        "numbered": ["col_ids"] if cols.numbered else [],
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


def read(header: dict[str, Any], arrays: archive.Arrays) -> tuple[Any, ...]:
    """The arguments of `Posterior`."""
    (m, n), encoding = map(int, header["shape"]), None
    if stored := header.get("row_features"):
        raw, basis = len(arrays["feature_means"]), arrays.get("feature_basis")
        encoding = Encoding(
            stored["names"] and list(map(decoded, stored["names"])),
            [None if x is None else objects(decoded(list(x))) for x in stored["levels"]],
            archive.floats(arrays, "feature_means", raw),
            archive.floats(arrays, "feature_scales", raw),
            None if basis is None else archive.floats(arrays, "feature_basis", raw, basis.shape[1]),
        )
    by_column = arrays.get("column_limits")
    return (
        _MODELS[header["model"]].read(header, arrays, (m, n), encoding.width if encoding else 0),
        (stored_labels(header, arrays, "row_ids", m), stored_labels(header, arrays, "col_ids", n)),
        {int(x): Levels(objects(decoded(list(y))), bool(z)) for x, y, z in header["levels"]},
        arrays["col_ranges"].astype(np.float64, casting="safe").reshape(3, n),
        encoding,
        Report._from_state(header["report"]),
        _read_limits(arrays, m, n),
        None if by_column is None else by_column.astype(np.float64, casting="safe").reshape(2, n),
    )


def _read_limits(arrays: archive.Arrays, m: int, n: int) -> Limits:
    if "limits" not in arrays:
        return Limits.none()
    rows, cols = arrays["limit_cells"].astype(np.int64, casting="safe")
    low, high = arrays["limits"].astype(np.float64, casting="safe").reshape(2, len(rows))
    is_inside = (rows >= 0) & (rows < m) & (cols >= 0) & (cols < n) & (low < high)
    if not is_inside.all() or np.any(np.diff(rows * n + cols) <= 0):
        raise ValueError("it is damaged: its limits are out of range or out of order")
    return Limits(rows, cols, low, high)
