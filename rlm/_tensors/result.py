"""A CP decomposition as the user gets it, and its file."""

from functools import cached_property
from math import prod
from typing import Any, Self

from rlm import _archive
from rlm._files import PathLike
from rlm._manifolds import segre
from rlm._memory import require_memory
from rlm._pickles import Picklable, State
from rlm._solvers.report import Report
from rlm._tensors.condition import condition_number
from rlm._threads import solving
from rlm._typing import Floats

FORMAT = "rlm-cp"
VERSION = 1


class CPDecomposition(Picklable, tuple[Floats, list[Floats]]):
    """The result of `cp`: the pair ``(weights, factors)``, as TensorLy takes it.

    Term i is ``weights[i]`` times the outer product of the factors' columns i.

    Attributes
    ----------
    weights : ndarray of shape (rank,)
        The terms' norms, largest first.
    factors : list of ndarray
        For each mode, a matrix of shape (side, rank) whose columns have unit norm. The first
        carries each term's sign.
    shape : tuple of int
        The tensor's shape.
    rank : int
        The number of terms.
    condition_number : float
        How far the terms can move, to first order, for a unit change in their sum. It is 1 for
        orthogonal terms, and infinite where they can move without changing the sum. It depends on
        the factors alone, and is computed when first read.
    report : Report
        Why the run stopped, and what it took.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> tensor = np.zeros((2, 2, 2))
    >>> tensor[0, 0, 0], tensor[1, 1, 1] = 2, 3
    >>> result = rlm.cp(tensor, 2)
    >>> result.weights.round(4)
    array([3., 2.])
    >>> print(f"{result.condition_number:.3f}")
    1.000
    >>> np.allclose(result.to_dense(), tensor)
    True
    >>> result.save("terms.rlm")
    >>> rlm.load("terms.rlm").shape
    (2, 2, 2)
    """

    report: Report

    def __new__(cls, weights: Floats, factors: list[Floats], report: Report) -> Self:
        self = super().__new__(cls, (weights, factors))
        self.report = report
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self, self.report)

    def _state(self) -> State:
        return {"weights": self.weights, "factors": self.factors, "report": self.report}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["weights"], state["factors"], state["report"])

    @property
    def weights(self) -> Floats:
        return self[0]

    @property
    def factors(self) -> list[Floats]:
        return self[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    @property
    def rank(self) -> int:
        return len(self.weights)

    @cached_property
    def condition_number(self) -> float:
        """How far the terms can move for a unit change in their sum; infinite if not unique."""
        with solving():
            return condition_number(self.factors)

    def to_dense(self) -> Floats:
        """Add up the terms.

        Returns
        -------
        ndarray
            The whole fitted tensor, with values in the cells that were missing too.
        """
        require_memory(8.0 * prod(self.shape), "the whole tensor", "work with the factors")
        return segre.to_dense(*self)

    def save(self, path: PathLike) -> None:
        """Write the decomposition and its report to a file for `rlm.load`.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        arrays = {"weights": self.weights} | {f"factor_{k}": x for k, x in enumerate(self.factors)}
        header = {"shape": self.shape, "report": self.report._state()}
        _archive.write(path, FORMAT, VERSION, header, arrays)

    def __repr__(self) -> str:
        shown = ", ".join(f"{x:.4g}" for x in self.weights[:8]) + ", …" * (self.rank > 8)
        return (
            f"CP decomposition of {' × '.join(map(str, self.shape))} at rank {self.rank}\n"
            f"weights {shown}; condition number {self.condition_number:.3g}\n{self.report}"
        )


def read(header: dict[str, Any], arrays: _archive.Arrays) -> CPDecomposition:
    rank, shape = len(arrays["weights"]), header["shape"]
    if len(shape) < 3 or min(rank, *shape) < 1:
        raise ValueError(f"it is damaged: it claims the shape {shape} and the rank {rank}")
    factors = [_archive.floats(arrays, f"factor_{k}", side, rank) for k, side in enumerate(shape)]
    weights = _archive.floats(arrays, "weights", rank)
    return CPDecomposition(weights, factors, Report._from_state(header["report"]))
