"""What a series model's file holds. docs/reference/formats.md has the format."""

import functools
from typing import Any

import numpy as np

from rlm._data.labels import Labels
from rlm._data.stored_ids import notes_on_columns, stored_labels
from rlm._lowrank.model import schema as completion_schema
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._optimize.report import Report
from rlm._series.belief import Belief, Learnt
from rlm._series.blend import Partner
from rlm._series.calibration import Calibration
from rlm._series.dynamics import Autoregressions, Dynamics
from rlm._series.fields import as_field, as_table, joined
from rlm._series.grid import SCALES, Grid
from rlm._series.lags import Lags, Memory, Term
from rlm._series.notation import times_of
from rlm._series.scales import TRANSFORMS, Scales
from rlm._series.stretch import Stretch
from rlm._series.timeline import Timeline
from rlm._storage import archive
from rlm._storage.schema import (
    Arrays,
    checked_sizes,
    finite,
    flags,
    ids,
    integers,
    numbers,
    require,
)
from rlm._typing import Field, Floats

FORMAT = "rlm-series"
VERSION = 1
_CORRECTION = ("scale", "slope", "longest")
_ARRAYS = {
    "history": finite("times", "columns"),
    "is_gap": flags("times", "columns"),
    "ahead": finite("ahead", "columns"),
    "row_ids": ids("times"),
    "col_ids": ids("columns"),
    "col_ranges": numbers(3, "columns"),
    "modelled": integers("modelled"),
    "idle_spreads": finite("columns"),
    "never_negative": flags("modelled"),
    "scales": finite(3, "modelled"),
    "loadings": finite("modelled", "rank"),
    "offsets": finite("modelled"),
    "coefficients": finite("parts", "stages", "taps"),
    "variances": finite("parts", "stages"),
    "state": finite("times", "parts"),
    "precisions": finite("times", "parts"),
    "is_unused": flags("times", "modelled"),
    "error_reaches": finite("levels"),
}


def contents(model: Any) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a `SeriesModel`."""
    belief, grid = model._belief, model._timeline.grid
    learnt, stretch, dynamics = belief.learnt, belief.stretch, belief.learnt.dynamics
    calibration = learnt.calibration()
    header = {
        "lags": dynamics.lags._asdict(),
        "transform": learnt.scales.transform,
        "calibration": {key: getattr(calibration, key) for key in _CORRECTION},
        "grid": grid and grid._asdict(),
        "first": belief.first,
        "validation_rmse": model.validation_rmse,
        **notes_on_columns(model._columns),
        "partners": [],
        "report": model.report._state(),
    }
    arrays = {
        "history": belief.history,
        "is_gap": belief.is_gap,
        "ahead": belief.ahead,
        "row_ids": model._timeline.labels.ids,
        "col_ids": model._columns.ids,
        "col_ranges": model._ranges,
        "modelled": learnt.modelled,
        "idle_spreads": learnt.idle_spreads,
        "never_negative": learnt.scales.never_negative,
        "scales": np.array(learnt.scales[2:]),
        "loadings": dynamics.loadings,
        "offsets": dynamics.offsets,
        "coefficients": np.r_[dynamics.own.coefficients, dynamics.factors.coefficients],
        "variances": np.r_[dynamics.own.variances, dynamics.factors.variances],
        "state": _unbundled(stretch.state, dynamics),
        "precisions": _unbundled(stretch.precisions, dynamics),
        "is_unused": np.isnan(as_table(stretch.values, dynamics.width)),
        "error_reaches": calibration.reaches,
    }
    for number, partner in enumerate(learnt.partners):
        own_header, own_arrays = completion_schema.contents(partner.model)
        facts = {"weight": partner.weight, "is_turned": partner.is_turned, "model": own_header}
        header["partners"].append(facts)
        arrays |= {f"partner{number}_{key}": x for key, x in own_arrays.items()}
    return header, {key: array for key, array in arrays.items() if array is not None}


def _unbundled(field: Field, dynamics: Dynamics) -> Field:
    own = as_table(field[: dynamics.own_bundles], dynamics.width)
    return np.concatenate([own, dynamics.factors_of(field)], axis=1)


def read(header: dict[str, Any], arrays: Arrays) -> tuple[Any, ...]:
    """The arguments of `SeriesModel`."""
    prefixes = tuple(f"partner{number}_" for number in range(len(header["partners"])))
    own = {name: x for name, x in arrays.items() if not name.startswith(prefixes)}
    sizes = checked_sizes(own, _ARRAYS, levels=len(Calibration.normal().reaches))
    require(sizes["parts"] == sizes["modelled"] + sizes["rank"], "its number of parts")
    length, columns, ahead = sizes["times"], sizes["columns"], sizes["ahead"]
    first = int(header["first"])
    require((length if ahead else 0) <= first < length + ahead, "its first row")
    floats = functools.partial(archive.floats, arrays)
    ranges = floats("col_ranges")
    learnt = _read_learnt(header, arrays, ranges)
    stretch = _read_stretch(arrays, learnt.dynamics)
    belief = Belief(learnt, stretch, floats("history"), arrays["is_gap"], floats("ahead"), first)
    rmse = header["validation_rmse"]
    return (
        belief,
        _read_timeline(stored_labels(header, arrays, "row_ids", length), header["grid"]),
        stored_labels(header, arrays, "col_ids", columns),
        ranges,
        None if rmse is None else float(rmse),
        Report._from_state(header["report"]),
    )


def _read_timeline(times: Labels, stored: dict[str, Any] | None) -> Timeline:
    if stored is None:
        return Timeline(times, None)
    weekdays, hours = (tuple(map(int, stored[x])) for x in ("weekdays", "hours"))
    require(stored["scale"] in SCALES and 0 < stored["step"] < np.inf, "its times' spacing")
    grid = Grid(stored["scale"], stored["step"], weekdays, hours)
    if weekdays or hours:  # a forecast seeks the next open time, so there must be one
        own = times_of(times.array)
        require(
            own and own.clock is not None and grid.are_open(grid.coordinates(own)).any(),
            "its open times",
        )
    return Timeline(times, grid)


def _read_learnt(header: dict[str, Any], arrays: Arrays, ranges: Floats) -> Learnt:
    floats = functools.partial(archive.floats, arrays)
    dynamics, columns = _read_dynamics(header["lags"], arrays), ranges.shape[1]
    modelled = arrays["modelled"].astype(np.int64, casting="safe")
    require(np.all(np.diff(np.r_[-1, modelled, columns]) > 0), "its list of series")
    units, centres, spreads = floats("scales")
    require(header["transform"] in TRANSFORMS and np.all(np.r_[units, spreads] > 0), "its scales")
    scale, slope, longest = (float(header["calibration"][key]) for key in _CORRECTION)
    require(np.isfinite([scale, slope, longest]).all() and longest >= 1, "its calibration")
    calibration = Calibration(scale, slope, longest, floats("error_reaches"))
    partners = []
    for number, stored in enumerate(header["partners"]):
        prefix = f"partner{number}_"
        own = {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}
        model = LowRankModel(*completion_schema.read(stored["model"], own))
        partners.append(Partner(float(stored["weight"]), bool(stored["is_turned"]), model))
    return Learnt(
        dynamics,
        Scales(header["transform"], arrays["never_negative"], units, centres, spreads),
        modelled,
        ranges[0],
        floats("idle_spreads"),
        partners,
        lambda: calibration,
    )


def _read_dynamics(stored: dict[str, Any], arrays: Arrays) -> Dynamics:
    floats = functools.partial(archive.floats, arrays)
    lags = Lags(
        tuple(Memory(*map(int, x)) for x in stored["memories"]),
        tuple(Term(*map(int, x)) for x in stored["terms"]),
        tuple(map(int, stored["starts"])),
        tuple(map(int, stored["term_counts"])),
    )
    coefficients, variances, width = (
        floats("coefficients"),
        floats("variances"),
        len(arrays["offsets"]),
    )
    require(
        coefficients.shape[1:] == (len(lags.starts), sum(x.width for x in lags.terms)), "its lags"
    )
    lags.filter(lags.starts[-1] + 1)  # which checks them
    require(np.all(variances > 0), "its variances")
    return Dynamics(
        lags,
        Autoregressions(coefficients[:width], variances[:width]),
        Autoregressions(coefficients[width:], variances[width:]),
        floats("loadings"),
        floats("offsets"),
    )


def _read_stretch(arrays: Arrays, dynamics: Dynamics) -> Stretch:
    """Its values only tell where the gaps are, which is all that draws about the mean need."""
    state, precisions = (archive.floats(arrays, x, np.float32) for x in ("state", "precisions"))
    require(np.all(precisions > 0), "its precisions")
    width, is_unused = dynamics.width, arrays["is_unused"]
    return Stretch(
        dynamics,
        as_field(np.where(is_unused, np.float32(np.nan), np.float32(0))),
        joined(as_field(state[:, :width]), as_field(state[:, width:])),
        joined(as_field(precisions[:, :width], 1), as_field(precisions[:, width:], 1)),
    )
