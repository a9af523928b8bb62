"""A CP decomposition as the user gets it."""

import warnings
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm._core.cells import values_at
from rlm._data.labels import UNSEEN, Labels
from rlm._lowrank.model.unseen import warn_unseen
from rlm._manifolds import segre
from rlm._optimize.report import Report, UnderdeterminedWarning
from rlm._pickles import Picklable, State
from rlm._runtime.blas import solving
from rlm._runtime.memory import require_memory
from rlm._runtime.optional import require
from rlm._storage.files import PathLike
from rlm._tensors import schema
from rlm._tensors.cells import kernel_indices
from rlm._tensors.consistency import core_consistency
from rlm._tensors.fold_in import fold_in
from rlm._tensors.inputs import checked_fitted_data, checked_mode
from rlm._tensors.schema import Facts
from rlm._typing import Floats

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
    ids : list of ndarray
        For each mode, the id of each row of its factor. Without a DataFrame, they are positions.
    ridge : float
        The ridge that was given or chosen.
    validation_rmse : float or None
        The error on held-out cells, if the rank or the ridge was chosen.
    explained : float or None
        The share of the observed cells' sum of squares that the terms explain. The cells are not
        centred. It is None after `fold_in`, and for a file that lacks it.
    condition_number : float
        How far the terms can move, to first order, for a unit change in their sum on the observed
        cells. It is 1 for orthogonal terms with no cell missing, and infinite where they can move
        without changing those cells. It ignores bounds and the ridge, and is computed when first
        read.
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
    _facts = Facts()

    def __new__(
        cls, weights: Floats, factors: list[Floats], report: Report, _facts: Facts | None = None
    ) -> Self:
        self = super().__new__(cls, (weights, factors))
        self.report = report
        self._facts = _facts or Facts()
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self, self.report, self._facts)

    def _state(self) -> State:
        terms = {"weights": self.weights, "factors": self.factors}
        return terms | {"report": self.report} | self._facts.state()

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["weights"], state["factors"], state["report"], Facts.from_state(state))

    @property
    def weights(self) -> Floats:
        return self[0]

    @property
    def factors(self) -> list[Floats]:
        return self[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    @shape.setter
    def shape(self, shape: tuple[int, ...]) -> None:
        """TensorLy sets it after changing the factors in place. The fit's facts then lapse."""
        if tuple(shape) != self.shape:
            raise ValueError(f"the factors make the shape {self.shape}, so it cannot be {shape}")
        self._facts = Facts()
        vars(self).pop("condition_number", None)

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def ids(self) -> list[NDArray[Any]]:
        return [x.array for x in self._labels]

    @property
    def ridge(self) -> float:
        return self._facts.ridge

    @property
    def validation_rmse(self) -> float | None:
        return self._facts.validation_rmse

    @property
    def explained(self) -> float | None:
        return self._facts.explained

    @property
    def _labels(self) -> tuple[Labels, ...]:
        return self._facts.labels or tuple(map(Labels, self.shape))

    @cached_property
    def condition_number(self) -> float:
        """How far the terms can move for a unit change in their sum; infinite if not unique."""
        # The vectors of a term that the ridge has made vanish mean nothing.
        kept = self.weights > 0 if self.ridge and self.weights.any() else slice(None)
        with solving():
            return self._facts.observed.condition_number([x[:, kept] for x in self.factors])

    def predict(self, *indices: Any) -> Any:
        """The fitted values at some cells, without forming the tensor.

        Parameters
        ----------
        *indices : array_like
            One for each mode: positions from 0, or ids if the data was a DataFrame. They are
            broadcast against each other.

        Returns
        -------
        ndarray or float
            Of the indices' broadcast shape.

        Warns
        -----
        UnseenIdWarning
            If an id is new. It is predicted by the mean row of its mode's factor.
        """
        if len(indices) != len(self.shape):
            raise TypeError(
                f"predict needs {len(self.shape)} arguments, one for each mode, not {len(indices)}"
            )
        found = [x.positions(f"mode {k}", indices[k]) for k, x in enumerate(self._labels)]
        try:
            positions = np.broadcast_arrays(*found)
        except ValueError:
            shapes = [np.shape(x) for x in found]
            raise ValueError(f"the indices have the shapes {shapes}, which do not match") from None

        # Each factor gets a first row for the ids that are new, whose position is −1.
        rows = [kernel_indices(x.ravel().astype(np.int64) - UNSEEN) for x in positions]
        unseen = np.count_nonzero(np.minimum.reduce(rows) == 0)
        warn_unseen(unseen, len(rows[0]), "cells", 3, "are predicted from its mode's typical slice")
        stack = np.vstack([part for x in self.factors for part in (x.mean(axis=0), x)])
        edges = segre.edges(tuple(side + 1 for side in self.shape))
        weights = np.ascontiguousarray(self.weights, np.float64)
        values = values_at(weights, np.ascontiguousarray(stack, np.float64), edges, rows)
        return values.reshape(positions[0].shape)[()]

    def core_consistency(self, tensor: Any, *, mask: Any = None) -> float:
        """The core consistency (CORCONDIA) of Bro and Kiers, which helps to choose a rank.

        Parameters
        ----------
        tensor : same forms as for `cp`
            The data that was fitted. Only its observed cells count.
        mask : array_like of bool, optional
            As for `cp`.

        Returns
        -------
        float
            A percentage. It is near 100 if the terms do not interact, as a CP model assumes. With
            too many terms it falls sharply, often below 0. Terms of weight 0 are left out.

        Warns
        -----
        UserWarning
            If the fit had a ridge, which lowers the figure even where the model is apt.
        """
        data = checked_fitted_data(tensor, mask, self._labels, self._facts.names)
        live = self.weights > 0
        if not live.any():
            raise ValueError("every term is zero, so there is no core to judge")
        if self.ridge:
            message = (
                "A ridge lowers the core consistency; to judge a rank by it, fit with ridge=0."
            )
            warnings.warn(message, stacklevel=2)
        with solving():
            return core_consistency(self.weights[live], [x[:, live] for x in self.factors], data)

    def cp_copy(self) -> Any:
        """A copy as TensorLy's own type. Some of TensorLy's functions call this.

        Returns
        -------
        tensorly.cp_tensor.CPTensor
        """
        module = require("tensorly.cp_tensor", "", "cp_copy")
        return module.CPTensor((self.weights.copy(), [x.copy() for x in self.factors]))

    def fold_in(self, slices: Any, mode: int = 0, *, mask: Any = None) -> "CPDecomposition":
        """A decomposition of new slices, with the other modes' factors held as they are.

        Parameters
        ----------
        slices : same forms as for `cp`
            An array has the tensor's shape but for the length of `mode`, or is one slice without
            that axis. Listed cells number the new slices from 0, or name them in a DataFrame.
        mode : int, default 0
            The mode along which the slices are new. If it was non-negative, it stays so.
        mask : array_like of bool, optional
            Of the shape of `slices`: false marks a further cell as missing.

        Returns
        -------
        CPDecomposition
            Its terms keep their order here, and ``weights * factors[mode]`` are the slices'
            scores. It keeps this `report` and `ridge`.

        Warns
        -----
        UnderdeterminedWarning
            If a slice's cells do not determine its scores.
        """
        mode = checked_mode("mode", mode, len(self.shape))
        if self.ridge and self._facts.is_folded_in:
            raise ValueError(
                "this result is of new slices itself; fold into the one that was fitted"
            )
        facts = replace(self._facts, labels=self._labels)
        with solving():
            found, undetermined, facts = fold_in(
                self.weights, self.factors, facts, slices, mask, mode
            )
        if undetermined:
            message = (
                f"The observed cells of {undetermined:,} of the {len(found):,} slices do not "
                "determine their scores. Add cells, or lower the rank."
            )
            warnings.warn(message, UnderdeterminedWarning, stacklevel=2)
        largest = np.abs(found).max(axis=0)
        scaled = segre.from_factors([found / np.where(largest > 0, largest, 1)])
        factors = [scaled.vectors if k == mode else x.copy() for k, x in enumerate(self.factors)]
        return CPDecomposition(scaled.weights * largest, factors, self.report, facts)

    def to_dense(self) -> Floats:
        """Add up the terms.

        Returns
        -------
        ndarray
            The whole fitted tensor, with values in the cells that were missing too.
        """
        require_memory(
            8.0 * prod(self.shape), "the whole tensor", "use predict for the cells you need"
        )
        return segre.to_dense(*self)

    def save(self, path: PathLike) -> None:
        """Write the decomposition and its report to a file for `rlm.load`.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        schema.write(path, self._state())

    def __repr__(self) -> str:
        title = f"CP decomposition of {' × '.join(map(str, self.shape))} at rank {self.rank}"
        if self.ridge:
            title += f", with the ridge {self.ridge:.3g}"
        shown = ", ".join(f"{x:.4g}" for x in self.weights[:_WEIGHTS_SHOWN])
        if self.rank > _WEIGHTS_SHOWN:
            shown += ", …"
        figures = [f"weights {shown}"]
        if self._shows_condition:
            figures.append(f"condition number {self.condition_number:.3g}")
        if self.explained is not None:
            figures.append(f"{self.explained:.2%} explained")
        if self.validation_rmse is not None:
            figures.append(f"held-out RMSE {self.validation_rmse:.4g}")
        return f"{title}\n{'; '.join(figures)}\n{self.report}"

    @property
    def _shows_condition(self) -> bool:
        """Whether a summary has the condition number, which can take longer than the fit."""
        return not self.ridge and self._facts.observed.is_quick(self.shape)
