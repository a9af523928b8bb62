"""What a completion model's file holds. docs/reference/formats.md has the format."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rlm._data.row_lists import RowLists
from rlm._data.stored_ids import encoded, notes_on_columns, stored_labels, without_object_ids
from rlm._lowrank.likelihoods.robust import LossRequest, Robustness
from rlm._lowrank.model.bayes_fold_in import ColumnPosterior
from rlm._lowrank.model.click_side import ClickSide
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.model.fold_in import RowModel, balance_of
from rlm._lowrank.problem.hyperparameters import Hyperparameters, parsed_scaling
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.losses import NAMES
from rlm._optimize.report import Report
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
    numbers,
    optional,
    require,
)
from rlm._typing import Floats

FORMAT = "rlm-completion"
VERSION = 4

_ARRAYS = {
    "U": finite("rows", "rank"),
    "s": finite("rank"),
    "V": finite("columns", "rank"),
    "row_offsets": finite("rows"),
    "col_offsets": finite("columns"),
    "col_scales": finite("columns"),
    "row_ids": ids("rows"),
    "col_ids": ids("columns"),
    "col_ranges": optional(numbers(3, "columns")),
    "column_rmse": optional(numbers("columns")),
    "constant_columns": optional(integers("constant")),
    "curve": optional(finite("steps")),
    "balance": optional(finite("rank", "balanced")),
    "column_factor": optional(finite("columns", "balanced")),  # up to version 3
}
_ARRAYS_OF_POSTERIOR = {
    "posterior_means": finite("columns", "learnt"),
    "posterior_covariances": finite("columns", "packed"),
    "posterior_precisions": finite("columns"),
    "posterior_prior": finite("with offset"),
    "posterior_row_variances": finite(5),
}
_ARRAYS_OF_CLICKS = {
    "newcomer": finite("rank"),
    "click_starts": integers("starts"),
    "click_columns": integers("clicks"),
}

# The header's "choices": each key and its type, in the order of the fields of `Hyperparameters`.
_CHOICES: dict[str, Any] = {
    "rank": int,
    "ridge": float,
    "biases": bool,
    "bias_ridge": float,
    "ridge_scaling": parsed_scaling,
    "standardize": bool,
}


def keyed(choices: Iterable[Any]) -> dict[str, Any]:
    """Whatever is None is "auto"."""
    keys = dict(zip(_CHOICES, choices, strict=True))
    if keys["ridge_scaling"] is not None:
        keys["ridge_scaling"] = str(keys["ridge_scaling"])
    return {key: "auto" if value is None else value for key, value in keys.items()}


def keyed_loss(request: LossRequest) -> dict[str, Any]:
    """Without a robust loss, `f_scale` makes no difference."""
    if request.loss == "linear" or request.f_scale is None:
        return {"loss": request.loss, "f_scale": "auto"}
    return {"loss": request.loss, "f_scale": request.f_scale}


def upgraded(choices: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had `by_count` in place of `ridge_scaling`, and no loss."""
    choices = keyed_loss(LossRequest()) | choices
    if "by_count" not in choices:
        return choices
    return choices | {
        "ridge_scaling": {True: "count", False: "none"}.get(choices["by_count"], "auto")
    }


def contents(model: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a `LowRankModel`."""
    U, s, V = model._estimate.point
    header = {
        "is_svd": model._is_svd,
        "learnt_on": model._learnt_on,
        "offset": model.offset,
        "choices": keyed(model._hyperparameters),
        "robustness": model._robustness._asdict(),
        "validation_rmse": model.validation_rmse,
        "row_weight": model._rows.weight,
        **notes_on_columns(model._labels[1]),
        "report": model.report._state(),
    }
    arrays = {
        "U": U,
        "s": s,
        "V": V,
        "row_offsets": model.row_offsets,
        "col_offsets": model.col_offsets,
        "col_scales": model.col_scales,
        "row_ids": model._labels[0].ids,
        "col_ids": model._labels[1].ids,
        "col_ranges": model._ranges,
        "curve": model._curve,
        "balance": model._rows.balance,
        "newcomer": model._estimate.newcomer,
        "constant_columns": model._rows.constant_columns,
        "column_rmse": model.column_rmse,
    }
    if posterior := model._rows.posterior:
        header["posterior_unit"] = posterior.unit
        arrays |= {f"posterior_{key}": getattr(posterior, key) for key in posterior._fields[1:]}
    if clicks := model._clicks:
        header["clicks"] = {key: x for key, x in clicks._asdict().items() if key != "seen"}
        arrays |= {"click_starts": clicks.seen.starts, "click_columns": clicks.seen.columns}
    return header, {key: array for key, array in arrays.items() if array is not None}


def write(path: PathLike, model: Any, **extra: Any) -> None:
    header, arrays = contents(model)
    archive.write(path, FORMAT, VERSION, *without_object_ids(header | extra, arrays), encoded)


def _schema(header: dict[str, Any], arrays: Arrays) -> dict[str, Array]:
    schema = dict(_ARRAYS)
    if "posterior_unit" in header:
        schema |= _ARRAYS_OF_POSTERIOR
    if "clicks" in header:
        schema |= _ARRAYS_OF_CLICKS
    if "curve" in arrays and arrays["curve"].ndim == 2:  # from a model of version 1
        schema["curve"] = finite("steps", 2)
    return schema


def read(header: dict[str, Any], arrays: Arrays) -> tuple[Any, ...]:
    """The arguments of `LowRankModel`."""
    sizes = checked_sizes(arrays, _schema(header, arrays))
    floats = functools.partial(archive.floats, arrays)
    labels = functools.partial(stored_labels, header, arrays)
    m, n = sizes["rows"], sizes["columns"]
    offsets = Offsets(float(header["offset"]), floats("row_offsets"), floats("col_offsets"))
    dtype = np.float32 if "clicks" in header and arrays["U"].itemsize == 4 else np.float64
    point = Point(floats("U", dtype), floats("s"), floats("V", dtype))
    is_svd = bool(header.get("is_svd", True))
    require(point.s.min(initial=0) >= 0 and math.isfinite(offsets.overall), "s or offset")
    choices = upgraded(header["choices"])
    base, slope = header.get("row_weight", (0, 1) if choices.get("by_count") else (1, 0))
    if not (min(base, slope) >= 0 and 0 < base + slope < math.inf):
        raise damaged(f"row_weight cannot be {base}, {slope}")
    posterior = _column_posterior(header, arrays, sizes) if "posterior_unit" in header else None
    balance = None
    if "balance" in arrays:
        balance = floats("balance")
    elif "column_factor" in arrays:
        point, balance, is_svd = with_column_factor(point, floats("column_factor"))
    elif posterior:
        point, balance, is_svd = with_column_factor(point, posterior.unit * posterior.means)
    clicks = _click_side(header["clicks"], arrays, m, n) if "clicks" in header else None
    learnt_on = header.get("learnt_on")
    return (
        Estimate(point, offsets, floats("col_scales"), clicks and floats("newcomer")),
        (labels("row_ids", m), labels("col_ids", n)),
        Hyperparameters(*(kind(choices[key]) for key, kind in _CHOICES.items())),
        Report._from_state(header["report"]),
        None if header["validation_rmse"] is None else float(header["validation_rmse"]),
        floats("curve") if "curve" in arrays else None,
        RowModel(balance, (float(base), float(slope)), arrays.get("constant_columns"), posterior),
        arrays.get("col_ranges"),
        _robustness(header.get("robustness", Robustness()._asdict()), n),
        arrays.get("column_rmse"),
        is_svd,
        clicks,
        None if learnt_on is None else int(learnt_on),
    )


def with_column_factor(svd: Point, right: Floats) -> tuple[Point, Floats, bool]:
    """Up to version 3 the fit's R was stored in the place of the balance.

    A model of a few new rows had its own SVD then, whose V need not span R. It takes R for its
    basis. Returns the point, the balance, and whether the point is still an SVD.
    """
    balance = balance_of(svd, right)
    missed = right - svd.V * np.sqrt(svd.s) @ balance
    if np.abs(missed).max(initial=0) <= 1e-9 * np.abs(right).max(initial=0):
        return svd, balance, True
    rank, left = right.shape[1], svd.U * svd.s @ np.linalg.lstsq(right, svd.V, rcond=None)[0].T
    idle = (0, 0), (0, max(0, len(svd.s) - rank))
    point = Point(np.pad(left, idle), np.pad(np.ones(rank), idle[1]), np.pad(right, idle))
    return point, np.eye(len(point.s), rank), False


def _click_side(stored: dict[str, Any], arrays: Arrays, m: int, n: int) -> ClickSide:
    starts = arrays["click_starts"].astype(np.int64, casting="safe")
    columns = arrays["click_columns"].astype(np.int32, casting="safe")
    ends_agree = starts.shape == (m + 1,) and starts[0] == 0 and columns.shape == (starts[-1],)
    in_range = columns.min(initial=0) >= 0 and columns.max(initial=0) < n
    if not (ends_agree and in_range and np.diff(starts).min(initial=0) >= 0):
        raise damaged("its clicks are out of range")
    weight, of_rows, of_cols = map(float, (stored["unobserved_weight"], *stored["mean_counts"]))
    if not all(0 < x < math.inf for x in (weight, of_rows, of_cols)):
        raise damaged(f"clicks cannot be {stored}")
    scores: list[Any] = [None, None]
    if stored["ndcg"] is not None:
        scores = [float(stored["ndcg"]), float(stored["best_seller_ndcg"])]
    return ClickSide(weight, (of_rows, of_cols), RowLists(starts, columns), *scores)


def _column_posterior(
    header: dict[str, Any], arrays: Arrays, sizes: dict[str, int]
) -> ColumnPosterior:
    rank = sizes["learnt"]
    packed = (rank + 2) * (rank + 3) // 2
    require((sizes["with offset"], sizes["packed"]) == (rank + 1, packed), "its posterior's rank")
    stored = (archive.floats(arrays, name) for name in _ARRAYS_OF_POSTERIOR)
    found = ColumnPosterior(float(header["posterior_unit"]), *stored)
    *variances, slope = found.row_variances
    positive = 0 < found.unit < math.inf and min(*found.prior, *variances) > 0
    if not positive or not 0 <= slope <= 1 or found.precisions.min() < 0:
        raise damaged("its posterior has a variance that is not above 0")
    return found


def _robustness(stored: dict[str, Any], columns: int) -> Robustness:
    scales = float(stored["f_scale"]), float(stored["noise"])
    each = tuple(map(float, stored["column_noise"]))
    found = Robustness(str(stored["loss"]), *scales, each)
    sound = found.f_scale > 0 and all(0 <= x < math.inf for x in (*scales, *each))
    if not (sound and found.loss in NAMES and len(each) in (0, columns)):
        raise damaged(f"robustness cannot be {stored}")
    return found
