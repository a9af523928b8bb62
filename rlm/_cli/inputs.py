"""The files of `rlm complete`, as one table. Over MPI, each process ends with whole rows."""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rlm._communicator import Communicator
from rlm._data.labels import Labels
from rlm._data.routing import routed
from rlm._data.triplets import Shape, Triplets
from rlm._io.joining import as_text, joined
from rlm._io.options import Options
from rlm._io.reader import read_table, read_vectors
from rlm._io.tables import Table


def read_share(
    paths: list[str], options: Options, shape: Shape | None, comm: Communicator
) -> Table:
    def own(count: int) -> slice:
        return slice(
            -(-count * comm.number // comm.size), -(-count * (comm.number + 1) // comm.size)
        )

    def tables() -> Iterator[Table]:
        for path in paths[own(len(paths))]:
            table = read_table(path, options)
            print(f"rlm: read {path} as {table.description}\n", end="", file=sys.stderr)
            yield table

    if vectors := read_vectors(paths, options):
        part = vectors.triplets.take(own(len(vectors.triplets.values)))
        table = joined([replace(vectors, triplets=part)], shape) if len(part.values) else _NOTHING
    else:
        table = joined(tables(), shape) if paths[own(len(paths))] else _NOTHING
    if comm.size == 1:
        return table
    parts = routed(table.triplets, _with_common_kinds(table, comm), comm)
    del table
    tables_here = (Table(*parts.pop(0), "") for _ in range(len(parts)))
    return joined(tables_here) if parts else _NOTHING


def _with_common_kinds(table: Table, comm: Communicator) -> tuple[Labels, Labels]:
    """One process's ids may happen to be all digits."""
    sides = []
    for labels in table.labels:
        own = {None if labels.ids is None else labels.ids.dtype.str} if labels.size else set()
        if len(kinds := set().union(*comm.allgather(own))) > 1 and None in kinds:
            raise ValueError(
                "some of the inputs have labels and some have none; give them all one form"
            )
        sides.append(as_text(labels) if len(kinds) > 1 else labels)
    return sides[0], sides[1]


_NOTHING = Table(
    Triplets(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), None, (0, 0)),
    (Labels(0), Labels(0)),
    "",
)
