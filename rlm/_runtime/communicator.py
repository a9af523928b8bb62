"""The processes that share one problem. Each holds some rows, and all take the same decisions.

Nodes may differ in their BLAS, and so in last bits and in the signs of eigenvectors. Whatever BLAS
or LAPACK computes of replicated data therefore goes through `agreed`. Our own kernels need not,
since all processes use one vector path.
"""

import os
import pickle
import sys
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rlm._core.dispatch import available_paths, set_vector_path, vector_path
from rlm._runtime.optional import require
from rlm._typing import Floats

_KNOWN_TO_ALL = "_rlm_known_to_all"  # marks an error, since `with` blocks may be nested
_LARGEST_PART = 1 << 30  # bytes: before MPI 4, a count has 32 bits
_STAMPS = 1 << 16  # few enough that sums of their squares are exact
_Item = TypeVar("_Item")
_Summed = TypeVar("_Summed", int, float, NDArray[Any])


class DriftError(RuntimeError):
    """Raised on all processes."""


class Communicator:
    """One process alone. Every method is collective: all call it, in the same order."""

    size, number, neighbours = 1, 0, 1
    """`neighbours` counts those on this machine."""
    uses_mpi = False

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

    def agreed(self, value: _Item) -> _Item:
        """Process 0's number, array or tuple of those. An array may be overwritten."""
        return value

    def require_same(self, *arrays: NDArray[Any]) -> None:
        """Of what is replicated, to all but rounding."""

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
        mixing, whole = self.agreed(tuple(np.linalg.qr(np.concatenate(cores))))
        first = sum(map(len, cores[: self.number]))
        return basis @ mixing[first : first + len(core)], whole


SERIAL = Communicator()


class MpiCommunicator(Communicator):
    """Within its `with` block, an exception on one process is raised on all.

    A roll call comes before each exchange. A process that has failed answers the next one with its
    error, wherever the others are, so that none waits for ever. The roll call also tells if they
    have come from different places in the code, or with arrays of different sizes.
    """

    uses_mpi = True

    def __init__(self, comm: Any) -> None:
        self._mpi = require("mpi4py.MPI", "mpi", "running over MPI")
        if not isinstance(comm, self._mpi.Intracomm) or comm == self._mpi.COMM_NULL:
            raise TypeError(f"comm must be an mpi4py communicator such as COMM_WORLD, not {comm!r}")
        self._comm = comm
        self._in_parts = require("mpi4py.util.pkl5", "mpi", "running over MPI").Intracomm(comm)
        self.size, self.number = comm.Get_size(), comm.Get_rank()

    def __enter__(self) -> Self:
        self._own_path = vector_path()
        own = self._mpi.Get_processor_name(), available_paths().index(self._own_path)
        machines, paths = zip(*self.allgather(own), strict=True)
        self.neighbours = machines.count(machines[self.number])
        set_vector_path(available_paths()[min(paths)])
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        set_vector_path(self._own_path)
        if not hasattr(error, _KNOWN_TO_ALL):
            self._roll_call(error=error)

    def sum(self, value: _Summed) -> _Summed:
        if not isinstance(value, np.ndarray):
            return type(value)(self._roll_call(value))
        self._roll_call(size=value.nbytes)
        for part in _parts(value):
            _wait(self._comm.Iallreduce(self._mpi.IN_PLACE, part))
        return value

    def agreed(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self.agreed, value))
        if not isinstance(value, np.ndarray):
            return type(value)(self._roll_call(0.0 if self.number else value))
        array = np.require(value, requirements=["C", "W"])
        self._roll_call(size=array.nbytes)
        for part in _parts(array):
            _wait(self._comm.Ibcast(part))
        return array

    def require_same(self, *arrays: NDArray[Any]) -> None:
        for array in arrays:
            first, size = self.agreed(array.copy()), np.abs(array).max(initial=0)
            if self.any(np.abs(array - first).max(initial=0) > 1e-9 * size):
                raise _drift("their columns' factors differ")

    def any(self, flag: object) -> bool:
        return self._roll_call(bool(flag)) > 0

    def allgather(self, item: _Item) -> list[_Item]:
        self._roll_call()
        return list(self._in_parts.allgather(item))

    def alltoall(self, items: Sequence[_Item]) -> list[_Item]:
        self._roll_call()
        return list(self._in_parts.alltoall(items))

    def _roll_call(
        self, number: float = 0.0, error: BaseException | None = None, size: int = 0
    ) -> float:
        """It also carries the sum of one number."""
        stamp = (_calling_place() + 7919 * size) % _STAMPS
        tally = np.array([number, error is not None, stamp, stamp**2], np.float64)
        _wait(self._comm.Iallreduce(self._mpi.IN_PLACE, tally))
        if tally[1]:
            errors = self._comm.allgather(error and _portable(error))
            culprit = next(p for p, found in enumerate(errors) if found is not None)
            setattr(error or errors[culprit], _KNOWN_TO_ALL, True)
            if error is None:
                errors[culprit].add_note(f"This happened on process {culprit}.")
                raise errors[culprit]
        elif tally[2] ** 2 != self.size * tally[3]:
            raise _drift("they have taken different branches")
        return float(tally[0])


def _calling_place() -> int:
    """A number for the line that called, and for the line of ours that called that one."""
    frame: Any = sys._getframe()
    while frame.f_globals is globals():
        if frame.f_code.co_name == "__exit__":  # each process leaves its block from its own line
            return 0
        frame = frame.f_back
    outer = frame.f_back
    if outer is None or not outer.f_globals.get("__name__", "").startswith("rlm."):
        return int(frame.f_lineno)
    return int(frame.f_lineno + 613 * outer.f_lineno)


def _drift(sign: str) -> DriftError:
    error = DriftError(
        f"the processes have drifted apart: {sign}. Give all the same versions of rlm and NumPy; "
        "if they have those, this is a fault in rlm"
    )
    setattr(error, _KNOWN_TO_ALL, True)
    return error


def _parts(array: NDArray[Any]) -> list[NDArray[Any]]:
    """Views of a contiguous array."""
    flat, length = array.ravel("K"), _LARGEST_PART // array.itemsize
    return [flat[x : x + length] for x in range(0, len(flat), length)]


def _wait(request: Any) -> None:
    # A blocking call spins, which starves the others where processes outnumber the cores.
    while not request.Test():
        _give_way()


_give_way = getattr(os, "sched_yield", lambda: None)


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:  # a user's own exception may hold anything
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
