"""One process's share of a matrix: its own rows, numbered from 0, and all the columns."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rlm._core.pattern import occupied
from rlm._data.hashing import label_keys
from rlm._data.inputs import aligned, seen_only
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.routing import owners
from rlm._data.row_lists import RowLists
from rlm._data.triplets import Triplets
from rlm._lowrank.model.click_side import set_empty_rows
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.warm_start import checked_init
from rlm._manifolds import fixed_rank
from rlm._runtime.communicator import SERIAL, Communicator
from rlm._typing import Integers


@dataclass(frozen=True)
class RowPartition:
    """`given` are the labels in which the user speaks, and `labels` those of the part."""

    given: BothLabels
    labels: BothLabels
    comm: Communicator = SERIAL
    own: Integers | None = None
    """This part's rows among those given, or None for all."""

    @classmethod
    def of(
        cls, triplets: Triplets, labels: BothLabels, comm: Communicator
    ) -> tuple[Self, Triplets]:
        if comm.size == 1:
            return cls(labels, labels, comm), replace(triplets, comm=comm)
        triplets, labels = _with_common_columns(triplets, labels, comm)
        own = np.flatnonzero(occupied(triplets.rows, triplets.shape[0], 1))
        rows = Labels(len(own), own if labels[0].ids is None else labels[0].ids[own])
        _require_one_owner(rows, comm)
        partition = cls(labels, (rows, labels[1]), comm, own)
        if comm.any(triplets.weights is not None) and triplets.weights is None:
            triplets = replace(triplets, weights=np.ones(len(triplets.values)))
        return partition, replace(partition._renumbered(triplets), row_keys=label_keys(rows.array))

    def entries(self, name: str, data: Any) -> Triplets:
        """Those of `data` that lie in this part."""
        found = seen_only(aligned(name, data, self.given))
        return found if self.own is None else seen_only(self._renumbered(found))

    def start(self, init: Any) -> Estimate:
        if self.own is None or (isinstance(init, LowRankModel) and init._labels[0].ids is not None):
            return checked_init(init, self.labels)
        whole = checked_init(init, self.given)
        point = whole.point._replace(U=whole.point.U[self.own])
        offsets = whole.offsets._replace(rows=whole.offsets.rows[self.own])
        return replace(whole, point=point, offsets=offsets)

    def _renumbered(self, triplets: Triplets) -> Triplets:
        assert self.own is not None
        places = np.full(self.given[0].size, UNSEEN, np.int32)
        places[self.own] = np.arange(len(self.own))
        rows, first = np.empty(len(triplets.rows), np.int32), 0
        for batch in triplets.batches():
            rows[first : first + len(batch.rows)] = places[batch.rows]
            first += len(batch.rows)
        return replace(
            triplets, rows=rows, shape=(len(self.own), triplets.shape[1]), comm=self.comm
        )


def gathered(model: LowRankModel, given: Labels, comm: Communicator) -> LowRankModel | None:
    """On process 0, one model of all the rows. `given` tells whether those have ids."""
    if comm.size == 1:
        return model
    estimate, clicks = model._estimate, model._clicks
    own: tuple[Any, ...] = model.row_ids, estimate.point.U, model.row_offsets
    if clicks:
        own += (clicks.seen.counts, clicks.seen.columns)
    parts = comm.alltoall([own, *[None] * (comm.size - 1)])
    size, named = max(comm.allgather(given.size)), comm.any(given.ids is not None)
    if comm.number:
        return None
    ids, left, offsets, *of_clicks = map(
        np.concatenate, zip(*(x for x in parts if x and len(x[0])), strict=True)
    )
    rows, places = Labels.found_in("the row ids", ids) if named else (Labels(size), ids)
    U, row_offsets = np.zeros((rows.size, left.shape[1]), left.dtype), np.zeros(rows.size)
    U[places], row_offsets[places] = left, offsets
    point = estimate.point._replace(U=U)
    if clicks:
        counts, columns = of_clicks
        seen = RowLists.of_pairs(np.repeat(places, counts), columns, (rows.size, model.shape[1]))
        assert estimate.newcomer is not None
        set_empty_rows(U, seen.counts == 0, estimate.newcomer)
        model = replace(model, _clicks=clicks._replace(seen=seen), _whole_svd=None)
    else:
        live = fixed_rank.truncated(point, int(U.any(axis=0).sum()))
        point = fixed_rank.extended(live, model.rank)
    estimate = replace(estimate, point=point, offsets=estimate.offsets._replace(rows=row_offsets))
    return replace(model, _estimate=estimate, _labels=(rows, model._labels[1]))


def require_agreement(arguments: dict[str, Any], comm: Communicator) -> None:
    everyones = comm.allgather(arguments)
    for number, theirs in enumerate(everyones):
        for name in arguments:
            if theirs[name] != everyones[0][name]:
                raise ValueError(
                    f"{name} must be the same on every process, but is {everyones[0][name]} on "
                    f"process 0 and {theirs[name]} on process {number}"
                )


def _with_common_columns(
    triplets: Triplets, labels: BothLabels, comm: Communicator
) -> tuple[Triplets, BothLabels]:
    rows, cols = labels
    m, n = np.max(comm.allgather(triplets.shape), axis=0).tolist()
    rows = Labels(m) if rows.ids is None else rows
    found = [x for x in comm.allgather(cols if len(triplets.values) else None) if x is not None]
    if len({x.ids is None or x.ids.dtype for x in found}) > 1:
        raise ValueError("the processes' column ids differ in type; convert them all to one")
    if not found or found[0].ids is None:
        common = Labels(n)
    elif all(np.array_equal(x.array, found[0].array) for x in found):
        common = found[0]
    else:
        common = Labels.found_in("the column ids", np.concatenate([x.array for x in found]))[0]
        triplets = replace(triplets, cols=common.lookup(cols.array).astype(np.int32)[triplets.cols])
    return replace(triplets, shape=(rows.size, common.size)), (rows, common)


def _require_one_owner(rows: Labels, comm: Communicator) -> None:
    judge = owners(rows, comm)
    parts = comm.alltoall([rows.array[judge == x] for x in range(comm.size)])
    if parts := [x for x in parts if len(x)]:
        labels, places = Labels.found_in("the row ids", np.concatenate(parts))
        if labels.size < len(places):
            raise ValueError(
                f"row {labels.name(np.bincount(places).argmax())!r} has entries on more than one "
                "process; give all of a row's entries to one"
            )
