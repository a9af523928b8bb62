"""Sending each row's entries to the one process that is to own it."""

from dataclasses import replace

import numpy as np

from rlm._data.hashing import label_keys, mixed
from rlm._data.labels import BothLabels, Labels
from rlm._data.triplets import Triplets
from rlm._runtime.communicator import Communicator
from rlm._typing import Integers

_ROUND = 1 << 22  # entries that a process sends at a time


def owners(rows: Labels, comm: Communicator) -> Integers:
    """By a hash of the id, which spreads long and short rows evenly."""
    return (mixed(label_keys(rows.array).astype(np.uint64)) % np.uint64(comm.size)).astype(np.int32)


def routed(
    triplets: Triplets, labels: BothLabels, comm: Communicator
) -> list[tuple[Triplets, BothLabels]]:
    """The parts that have come to this process, in the order of their senders."""
    owner, rows = owners(labels[0], comm), labels[0]
    theirs = [owner == x for x in range(comm.size)]
    sent = [rows if rows.ids is None else Labels(int(x.sum()), rows.ids[x]) for x in theirs]
    places = np.arange(rows.size, dtype=triplets.rows.dtype)
    for chosen in theirs if rows.ids is not None else ():
        places[chosen] = np.arange(chosen.sum())
    received = comm.alltoall([(x, labels[1]) for x in sent])
    parts: list[list[Triplets]] = [[] for _ in received]
    for first in range(0, max(comm.allgather(len(triplets.values))), _ROUND):
        batch = triplets.take(slice(first, first + _ROUND))
        goal, batch = owner[batch.rows], replace(batch, rows=places[batch.rows])
        arrived = comm.alltoall([batch.take(goal == x) for x in range(comm.size)])
        for sender, part in zip(parts, arrived, strict=True):
            sender.append(part)
    pairs = zip(parts, received, strict=True)
    return [(part, both) for sender, both in pairs for part in sender if len(part.values)]
