"""pandas' DataFrame. Its index labels the rows."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.frames.base import Coding, Frame, Levels, exact_cells
from rlm._data.ids import objects
from rlm._data.labels import Labels
from rlm._typing import Flags, Floats


class PandasFrame(Frame):
    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._dtypes = frame.dtypes.tolist()
        self.names = frame.columns.tolist()
        self.height = len(frame)
        self.label_column = frame.index.name if isinstance(frame.index.name, str) else None

    def row_labels(self) -> Labels:
        return Labels.listed("the table's index", self._frame.index.to_numpy(), may_repeat=True)

    def column_labels(self) -> Labels:
        return Labels.listed("the table's header", self._frame.columns.to_numpy())

    def named(self, name: Any) -> Any:
        if name in self.names:
            return self._frame[name]
        index = self._frame.index
        return index.get_level_values(name) if name is not None and name in index.names else None

    def cells(self, position: int) -> Any:
        return self._frame.iloc[:, position]

    def objects(self, position: int) -> NDArray[Any] | None:
        if self._dtypes[position].kind in "iufcmM":
            return None
        return np.asarray(self.cells(position).astype(object))

    def has_times(self, position: int) -> bool:
        dtype = self._dtypes[position]
        return dtype.kind in "mM" or dtype.name.startswith("period") or super().has_times(position)

    def declared_levels(self, position: int) -> Levels | None:
        dtype = self._dtypes[position]
        return (
            Levels(objects(dtype.categories.tolist()), bool(dtype.ordered))
            if dtype.name == "category"
            else None
        )

    def values(self, coding: Coding | None = None, positions: list[int] | None = None) -> Floats:
        every = range(len(self.names)) if positions is None else positions
        is_numeric = [self._dtypes[x].kind in "biuf" and x not in (coding or ()) for x in every]
        if not all(is_numeric):
            return self._values_in_two_parts(list(every), np.array(is_numeric), coding)
        frame = self._frame if positions is None else self._frame.iloc[:, positions]
        if all(isinstance(self._dtypes[x], np.dtype) for x in every):
            return np.asarray(frame.to_numpy(np.float64))
        return np.asarray(frame.to_numpy(np.float64, na_value=np.nan))

    def _values_in_two_parts(
        self, every: list[int], is_numeric: Flags, coding: Coding | None
    ) -> Floats:
        values, places = np.empty((self.height, len(every)), order="F"), np.array(every)
        values[:, is_numeric] = self.values(None, places[is_numeric].tolist())
        values[:, ~is_numeric] = super().values(coding, places[~is_numeric].tolist())
        return values

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        """pandas is slow at one column at a time, so those of one plain type go in together."""
        pandas = sys.modules["pandas"]
        plain: defaultdict[Any, list[int]] = defaultdict(list)
        others = {}
        for position, values in columns.items():
            dtype = self._dtypes[position]
            if isinstance(dtype, np.dtype) and dtype.kind == "f" and position not in (coding or ()):
                plain[dtype].append(position)
            else:
                others[position] = self._column_like(position, values, coding)
        kept = [x for x in range(len(self.names)) if x not in columns]
        parts = [self._frame.iloc[:, kept].reset_index(drop=True).set_axis(kept, axis=1).copy()]
        for dtype, places in plain.items():
            block = np.array([columns[x] for x in places], dtype)
            parts.append(pandas.DataFrame(block.T, columns=places, copy=False))
        if others:
            parts.append(pandas.DataFrame(others))
        result = pandas.concat(parts, axis=1)[list(range(len(self.names)))]
        result.index, result.columns = self._frame.index, self._frame.columns
        return result.__finalize__(self._frame)

    def _column_like(self, position: int, values: Floats, coding: Coding | None) -> Any:
        series, dtype = sys.modules["pandas"].Series, self._dtypes[position]
        levels = (coding or {}).get(position)
        keeps_type = coding is not None and (levels or dtype.kind in "iu")
        if keeps_type and (cells := exact_cells(values, levels)) is not None:
            # A column of gaps alone may be float, and a categorical may lack a level.
            fits = dtype.kind != "f" and set(cells) <= set(getattr(dtype, "categories", cells))
            with suppress(TypeError, OverflowError):
                return series(cells, dtype=dtype if fits else object)
        wider = np.float64 if isinstance(dtype, np.dtype) else "Float64"
        return series(values, dtype=dtype if dtype.kind == "f" else wider)
