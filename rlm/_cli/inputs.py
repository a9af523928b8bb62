"""The files of `rlm complete`, as one table. Over MPI, each process ends with whole rows."""

import sys
from collections.abc import Iterator
from dataclasses import replace

from rlm._data.labels import Labels
from rlm._data.routing import routed
from rlm._data.triplets import Shape
from rlm._io.joining import as_text, joined, kind_of, moved_down
from rlm._io.options import Options
from rlm._io.reader import read_table, read_vectors
from rlm._io.tables.entries import Table
from rlm._runtime.communicator import Communicator


def read_share(
    paths: list[str], options: Options, shape: Shape | None, comm: Communicator
) -> Table:
    def own(count: int) -> slice:
        return slice(
            -(-count * comm.number // comm.size), -(-count * (comm.number + 1) // comm.size)
        )

    def tables() -> Iterator[Table]:
        for path in paths[own(len(paths))]:
            table = read_table(path, options, is_part=len(paths) > 1)
            print(f"rlm: read {path} as {table.description}\n", end="", file=sys.stderr)
            yield table

    if vectors := read_vectors(paths, options):
        part = vectors.triplets.take(own(len(vectors.triplets.values)))
        table = (
            joined([replace(vectors, triplets=part)], shape) if len(part.values) else Table.empty()
        )
    else:
        table = joined(tables(), shape)
    if not comm.any(len(table.triplets.values) > 0):
        raise ValueError("none of the inputs has an observed entry")
    if comm.size == 1:
        return table
    heights = comm.allgather(table.labels[0].size if table.has_unnamed_rows else 0)
    if table.has_unnamed_rows and shape is None:
        table = moved_down(table, sum(heights[: comm.number]))
    parts = routed(table.triplets, _with_common_kinds(table, comm), comm)
    del table
    tables_here = (Table(*parts.pop(0), "") for _ in range(len(parts)))
    return joined(tables_here)


def _with_common_kinds(table: Table, comm: Communicator) -> tuple[Labels, Labels]:
    """One process's ids may happen to be all digits."""
    sides = []
    for labels in table.labels:
        own = {kind_of(labels)} if labels.size else set()
        if len(kinds := set().union(*comm.allgather(own))) > 1 and None in kinds:
            raise ValueError(
                "some of the inputs have labels and some have none; give them all one form"
            )
        sides.append(as_text(labels) if len(kinds) > 1 else labels)
    return sides[0], sides[1]
