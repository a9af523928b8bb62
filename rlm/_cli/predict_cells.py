"""`rlm predict` with a CP decomposition: its values at the cells that a file lists."""

from typing import Any

import numpy as np

import rlm
from rlm._cli.typed_ids import is_header, typed_ids
from rlm._data.ids import id_list
from rlm._io.formats.frostt import frostt_positions
from rlm._io.options import Options
from rlm._io.reader import grid_of
from rlm._io.source import content, source_name
from rlm._io.tables.survey import Survey
from rlm._io.tensors import as_frostt, listed_columns


def predicted_cells(
    result: rlm.CPDecomposition, path: str, reading: Options
) -> tuple[list[str], list[list[Any]]]:
    """A header, and the columns below it. The ids are written as the file has them."""
    header = [f"mode {mode}" for mode in range(len(result.shape))]
    has_positions = all(x.ids is None for x in result._labels)
    try:
        data = content(path)
        if has_positions and reading == Options() and (text := as_frostt(data)) is not None:
            ids = frostt_positions(text, result.shape)
            shown = [(x + 1).tolist() for x in ids]
        else:
            header, ids = _ids_in_table(data, result, reading, header)
            shown = list(map(id_list, ids))
    except ValueError as error:
        raise ValueError(f"cannot read {source_name(path)}: {error}") from None
    return [*header, "prediction"], [*shown, np.atleast_1d(result.predict(*ids)).tolist()]


def _ids_in_table(
    data: bytes, result: rlm.CPDecomposition, reading: Options, header: list[str]
) -> tuple[list[str], list[Any]]:
    survey = Survey(grid_of(data, reading), reading)
    labels = result._labels
    names = result._facts.names
    is_named = bool(names) and not survey.chosen and set(names) <= set(survey.names)
    columns = [x.position for x in listed_columns(survey)]
    if is_named:
        columns = list(map(survey.names.index, names))
    if len(columns) - len(labels) not in (0, 1):
        raise ValueError(
            f"the model has {len(labels)} modes, but there are {len(columns)} columns; name those "
            "of the ids with --columns"
        )
    columns = columns[: len(labels)]
    first = [survey.names[x] for x in columns]
    has_header = is_named or survey.header
    if not survey.chosen and any(x in names and x != y for x, y in zip(first, names, strict=False)):
        raise ValueError(
            f"the model has the modes {list(names)}; name their columns with --columns"
        )
    if has_header is None:
        has_header = is_header(first, labels)
    body = survey.grid.below(survey.lines if has_header else 0)
    ids = [typed_ids(body, *x) for x in zip(columns, labels, strict=True)]
    return first if has_header else header, ids
