"""The processes that share one problem. Each holds some rows, and all take the same decisions."""

import os
import pickle
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rlm._optional import require
from rlm._typing import Floats

_KNOWN_TO_ALL = "_rlm_known_to_all"  # marks an error, since `with` blocks may be nested
_Item = TypeVar("_Item")
_Summed = TypeVar("_Summed", int, float, NDArray[Any])


class Communicator:
    """One process alone. Every method is collective: all call it, in the same order."""

    size, number, neighbours = 1, 0, 1
    """`neighbours` counts those on this machine."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        pass

    def sum(self, value: _Summed) -> _Summed:
        """An array is summed in place."""
        return value

    def any(self, flag: object) -> bool:
        return bool(flag)

    def allgather(self, item: _Item) -> list[_Item]:
        return [item]

    def alltoall(self, items: Sequence[_Item]) -> list[_Item]:
        """Item p goes to process p. Returns what each has sent here."""
        return list(items)

    def joined(self, array: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(self.allgather(array))

    def qr(self, rows: Floats) -> tuple[Floats, Floats]:
        """Of all processes' rows stacked (TSQR: Demmel, Grigori, Hoemmen and Langou, 2012)."""
        basis, core = np.linalg.qr(rows)
        if self.size == 1:
            return basis, core
        cores = self.allgather(core)
        mixing, whole = np.linalg.qr(np.concatenate(cores))
        first = sum(map(len, cores[: self.number]))
        return basis @ mixing[first : first + len(core)], whole


SERIAL = Communicator()


class MpiCommunicator(Communicator):
    """Within its `with` block, an exception on one process is raised on all.

    A roll call comes before each exchange. A process that has failed answers the next one with its
    error, wherever the others are, so that none waits for ever.
    """

    def __init__(self, comm: Any) -> None:
        self._mpi = require("mpi4py.MPI", "mpi", "running over MPI")
        if not isinstance(comm, self._mpi.Intracomm) or comm == self._mpi.COMM_NULL:
            raise TypeError(f"comm must be an mpi4py communicator such as COMM_WORLD, not {comm!r}")
        self._comm = comm
        self.size, self.number = comm.Get_size(), comm.Get_rank()

    def __enter__(self) -> Self:
        machines = self.allgather(self._mpi.Get_processor_name())
        self.neighbours = machines.count(machines[self.number])
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if not hasattr(error, _KNOWN_TO_ALL):
            self._roll_call(error=error)

    def sum(self, value: _Summed) -> _Summed:
        if not isinstance(value, np.ndarray):
            return type(value)(self._roll_call(value))
        self._roll_call()
        self._add_up(value)
        return value

    def any(self, flag: object) -> bool:
        return self._roll_call(bool(flag)) > 0

    def allgather(self, item: _Item) -> list[_Item]:
        self._roll_call()
        return list(self._comm.allgather(item))

    def alltoall(self, items: Sequence[_Item]) -> list[_Item]:
        self._roll_call()
        return list(self._comm.alltoall(items))

    def _add_up(self, array: NDArray[Any]) -> None:
        # A blocking call spins, which starves the others where processes outnumber the cores.
        request = self._comm.Iallreduce(self._mpi.IN_PLACE, array)
        while not request.Test():
            _give_way()

    def _roll_call(self, number: float = 0.0, error: BaseException | None = None) -> float:
        """It also carries the sum of one number."""
        self._add_up(tally := np.array([number, error is not None], np.float64))
        if tally[1]:
            errors = self._comm.allgather(error and _portable(error))
            culprit = next(p for p, found in enumerate(errors) if found is not None)
            setattr(error or errors[culprit], _KNOWN_TO_ALL, True)
            if error is None:
                errors[culprit].add_note(f"This happened on process {culprit}.")
                raise errors[culprit]
        return float(tally[0])


_give_way = getattr(os, "sched_yield", lambda: None)


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:  # a user's own exception may hold anything
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
