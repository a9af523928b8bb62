"""`rlm complete --series`: fills and forecasts series in time."""

import argparse
import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, output
from rlm._cli.series_inputs import SeriesFile, read_series
from rlm._data.ids import id_list
from rlm._data.triplets import checked_triplets
from rlm._io.filled import Further, require_fillable, write_filled
from rlm._io.tables.entries import Style, Table
from rlm._io.writer import write_text
from rlm._lowrank.model.clipping import require_valid_clip
from rlm._series.timeline import Timeline
from rlm._typing import Floats

_OWN = ("periods", "forecast")
_SHARED = ("rank", "periods", "duplicates", "max_iter", "max_time", "seed", "threads", "progress")
_OF_OTHER_MODELS = (
    "ridge biases bias_ridge ridge_scaling standardize init checkpoint checkpoint_interval method "
    "loss f_scale outliers options starts tol cost_target grad_target validation"
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("series in time")
    group.add_argument(
        "--series",
        action="store_true",
        help="each row is a time, and each column a series; takes --interval and --imputations too",
    )
    group.add_argument(
        "--periods",
        type=_periods,
        metavar="P,Q",
        help="in rows, or such as 1D,1W; or auto, or none",
    )
    group.add_argument(
        "--forecast",
        type=int,
        metavar="N",
        help="N further times: at the end of --output, in --plot, or else printed",
    )


def _periods(text: str) -> Any:
    if text in ("auto", "none"):
        return text if text == "auto" else []
    return [int(x) if x.strip().isdecimal() else x for x in text.split(",")]


def check_flags(options: argparse.Namespace) -> None:
    if not options.series:
        for name in arguments.given(options, _OWN):
            raise ValueError(f"--{name} needs --series")
        return
    switches = [x for x in ("implicit", "posterior", "mpi") if getattr(options, x)]
    for name in (*switches, *arguments.given(options, tuple(_OF_OTHER_MODELS.split()))):
        raise ValueError(f"--{name.replace('_', '-')} does not go with --series")
    if options.forecast is not None and options.forecast < 1:
        raise ValueError(f"--forecast must be at least 1, not {options.forecast}")


def run(options: argparse.Namespace) -> int:
    source = read_series(options.inputs, arguments.reader_options(options), options.shape)
    if options.output:
        require_fillable(options.output, source.table)
        require_valid_clip(options.clip, source.table.labels[1])
    model = rlm.complete_series(source.entries, **arguments.given(options, _SHARED))
    models = [model, model.forecast(options.forecast)] if options.forecast else [model]
    facts = {name: getattr(model, name) for name in ("shape", "rank", "periods", "validation_rmse")}
    facts |= {"entries": len(source.table.triplets.values), "filled": 0}
    if options.model:
        model.save(options.model)
    if options.output:
        facts["filled"] = _write(options, source, models)
    if options.plot:
        figure = rlm.plot.series(model, forecast=options.forecast, level=options.interval or 0.9)
        output.save_plot(figure, options.plot)
    if options.forecast and options.json:
        facts["forecast"] = models[1].to_dense().tolist()
    status = output.conclude(model, facts, options.json)
    if options.forecast and not (options.output or options.plot or options.json):
        rows = zip(id_list(models[1].row_ids), models[1].to_dense().tolist(), strict=True)
        lines = ([time, *values] for time, values in rows)
        write_text(sys.stdout, itertools.chain([["", *id_list(model.col_ids)]], lines), Style())
    return status


def _versions(options: argparse.Namespace, models: list[Any]) -> Iterator[tuple[str, list[Floats]]]:
    """Each file's path, and its table from each model."""
    yield options.output, [x.to_dense() for x in models]
    if options.interval:
        ends = [x.interval(x.row_ids[:, None], x.col_ids, options.interval) for x in models]
        for tag, tables in zip(("low", "high"), zip(*ends, strict=True), strict=True):
            yield output.beside(options.output, tag), list(tables)
    rng = np.random.default_rng(options.seed or 0)
    for number in range(1, (options.imputations or 0) + 1):
        draws = [x.sample(np.full(x.shape, np.nan), seed=rng)[0] for x in models]
        yield output.beside(options.output, str(number)), draws


def _write(options: argparse.Namespace, source: SeriesFile, models: list[Any]) -> int:
    """A wide table keeps its own lines. Any other gets a row for every time."""
    table, model, bounds = source.table, models[0], models[0]._bounds(options.clip)
    columns = np.arange(model.shape[1])
    if table.sheet is None:
        table = _on_every_time(source, model)
        rows = places = np.arange(model.shape[0])
    else:
        rows = source.rows
        _, places = Timeline.of(source.times, model._timeline.grid, warns=False)
    for path, tables in _versions(options, models):
        own, *ahead = (bounds.applied(x, columns) if bounds else x for x in tables)
        dense = np.full(table.triplets.shape, np.nan)
        dense[rows] = own[places]
        for values in (dense, *ahead):
            values[:, model._ranges[2] == 0] = np.nan  # nothing is known of such a series
        further = (
            Further(source.time_cells(id_list(models[1].row_ids)), ahead[0]) if ahead else None
        )
        gaps = write_filled(path, table, table.triplets, dense, False, further=further)
        print(f"rlm: filled {gaps:,} cells, and wrote {path}", file=sys.stderr)
    return gaps


def _on_every_time(source: SeriesFile, model: Any) -> Table:
    observed = np.where(model._belief.is_gap, np.nan, model.to_dense())
    return replace(source.table, triplets=checked_triplets(observed), labels=model._labels)
