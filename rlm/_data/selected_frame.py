"""Some of a frame's columns, as a frame."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from rlm._data.frames import Coding, Frame, Levels
from rlm._data.labels import BothLabels, Labels
from rlm._typing import Floats


class SelectedFrame(Frame):
    """`rows` may take the place of the frame's own labels."""

    def __init__(self, frame: Frame, positions: list[int], rows: Labels | None = None) -> None:
        self._frame, self._positions, self._rows = frame, positions, rows
        self.names, self.height = [frame.names[x] for x in positions], frame.height

    def labels(self) -> BothLabels:
        rows, cols = self._frame.labels()
        return self._rows or rows, Labels(len(self.names), cols.array[self._positions])

    def named(self, name: Any) -> Any:
        return self._frame.named(name)

    def cells(self, position: int) -> Any:
        return self._frame.cells(self._positions[position])

    def objects(self, position: int) -> NDArray[Any] | None:
        return self._frame.objects(self._positions[position])

    def declared_levels(self, position: int) -> Levels | None:
        return self._frame.declared_levels(self._positions[position])

    def has_times(self, position: int) -> bool:
        return self._frame.has_times(self._positions[position])

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        """The whole frame."""
        places = self._positions
        own = coding and {places[x]: levels for x, levels in coding.items()}
        return self._frame.replaced({places[x]: values for x, values in columns.items()}, own)
