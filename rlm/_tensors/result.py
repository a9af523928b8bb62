"""A CP decomposition as the user gets it, and its file."""

import warnings
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm._manifolds import segre
from rlm._optimize.report import Report, UnderdeterminedWarning
from rlm._pickles import Picklable, State
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import solving
from rlm._storage import archive
from rlm._storage.files import PathLike
from rlm._tensors.algebra.condition import condition_number, masked_condition_number
from rlm._tensors.fold_in import fit_scores
from rlm._tensors.inputs import checked_mode, checked_slices
from rlm._typing import Flags, Floats

FORMAT = "rlm-cp"
VERSION = 1
_WEIGHTS_SHOWN = 8


class CPDecomposition(Picklable, tuple[Floats, list[Floats]]):
    """The result of `cp`: the pair ``(weights, factors)``, as TensorLy takes it.

    Term i is ``weights[i]`` times the outer product of the factors' columns i.

    Attributes
    ----------
    weights : ndarray of shape (rank,)
        The terms' norms, largest first.
    factors : list of ndarray
        For each mode, a matrix of shape (side, rank) whose columns have unit norm. The first
        that may be negative carries each term's sign.
    shape : tuple of int
        The tensor's shape.
    rank : int
        The number of terms.
    condition_number : float
        How far the terms can move, to first order, for a unit change in their sum on the observed
        cells. It is 1 for orthogonal terms with no cell missing, and infinite where they can move
        without changing those cells. It ignores bounds, and is computed when first read.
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
    _non_negative: tuple[int, ...] = ()
    _packed_mask: NDArray[np.uint8] | None = None

    def __new__(cls, weights: Floats, factors: list[Floats], report: Report) -> Self:
        self = super().__new__(cls, (weights, factors))
        self.report = report
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self, self.report)

    def _state(self) -> State:
        fit = {"non_negative": self._non_negative, "mask": self._packed_mask}
        return {"weights": self.weights, "factors": self.factors, "report": self.report, **fit}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        self = cls(state["weights"], state["factors"], state["report"])
        self._non_negative = state.get("non_negative", ())
        self._packed_mask = state.get("mask")
        return self

    def _set_fit(self, non_negative: tuple[int, ...], seen: Flags | None) -> None:
        self._non_negative = non_negative
        self._packed_mask = None if seen is None else np.packbits(seen)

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
            if self._packed_mask is None:
                return condition_number(self.factors)
            seen = np.unpackbits(self._packed_mask, count=prod(self.shape)).view(bool)
            return masked_condition_number(self.factors, seen.reshape(self.shape))

    def fold_in(self, slices: Any, mode: int = 0, *, mask: Any = None) -> "CPDecomposition":
        """A decomposition of new slices, with the other modes' factors held as they are.

        Parameters
        ----------
        slices : array_like
            Of the tensor's shape but for the length of `mode`, or one slice without that axis.
            Cells that are NaN, or masked, are missing.
        mode : int, default 0
            The mode along which the slices are new. If it was non-negative, it stays so.
        mask : array_like of bool, optional
            Of the shape of `slices`: false marks a further cell as missing.

        Returns
        -------
        CPDecomposition
            Its terms keep their order here, and ``weights * factors[mode]`` are the slices'
            scores. It keeps this `report`.

        Warns
        -----
        UnderdeterminedWarning
            If a slice's cells do not determine its scores.
        """
        mode = checked_mode("mode", mode, len(self.shape))
        values, seen = checked_slices(slices, mask, self.shape, mode)
        others = self.factors[:mode] + self.factors[mode + 1 :]
        live = self.weights > 0
        found = np.zeros((values.shape[mode], self.rank))
        design = segre.khatri_rao(others)[:, live]
        with solving():
            found[:, live], undetermined = fit_scores(
                values, seen, mode, design, mode in self._non_negative
            )
        if undetermined:
            message = (
                f"The observed cells of {undetermined:,} of the {len(found):,} slices do not "
                "determine their scores. Add cells, or lower the rank."
            )
            warnings.warn(message, UnderdeterminedWarning, stacklevel=2)
        largest = np.abs(found).max(axis=0)
        scaled = segre.from_factors([found / np.where(largest > 0, largest, 1)])
        factors = [x.copy() for x in others]
        factors.insert(mode, scaled.vectors)
        result = CPDecomposition(scaled.weights * largest, factors, self.report)
        result._set_fit(self._non_negative, seen)
        return result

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
        arrays: dict[str, Any] = {"weights": self.weights}
        for mode, factor in enumerate(self.factors):
            arrays[f"factor_{mode}"] = factor
        if self._packed_mask is not None:
            arrays["mask"] = self._packed_mask
        header = {
            "shape": self.shape,
            "non_negative": self._non_negative,
            "report": self.report._state(),
        }
        archive.write(path, FORMAT, VERSION, header, arrays)

    def __repr__(self) -> str:
        shown = ", ".join(f"{x:.4g}" for x in self.weights[:_WEIGHTS_SHOWN])
        if self.rank > _WEIGHTS_SHOWN:
            shown += ", …"
        return (
            f"CP decomposition of {' × '.join(map(str, self.shape))} at rank {self.rank}\n"
            f"weights {shown}; condition number {self.condition_number:.3g}\n{self.report}"
        )


def read(header: dict[str, Any], arrays: archive.Arrays) -> CPDecomposition:
    """Checks the contents of a saved file, and builds the decomposition from them."""
    rank = len(arrays["weights"])
    shape = header["shape"]
    if len(shape) < 3 or min(rank, *shape) < 1:
        raise ValueError(f"it is damaged: it claims the shape {shape} and the rank {rank}")
    factors = [archive.floats(arrays, f"factor_{k}", side, rank) for k, side in enumerate(shape)]
    weights = archive.floats(arrays, "weights", rank)
    modes = tuple(header.get("non_negative", ()))
    mask = arrays.get("mask")
    if not all(type(x) is int and 0 <= x < len(shape) for x in modes):
        raise ValueError(f"it is damaged: non_negative cannot be {list(modes)}")
    mask_bytes = (prod(shape) + 7) // 8
    if mask is not None and (mask.dtype != np.uint8 or mask.shape != (mask_bytes,)):
        raise ValueError("it is damaged: mask should have a bit for each cell")
    state = {"weights": weights, "factors": factors, "non_negative": modes, "mask": mask}
    return CPDecomposition._from_state(state | {"report": Report._from_state(header["report"])})
