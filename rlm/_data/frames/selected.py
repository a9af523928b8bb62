"""Some of a frame's columns, as a frame."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from rlm._data.frames.base import Coding, Frame, Levels
from rlm._data.labels import Labels
from rlm._typing import Floats


class SelectedFrame(Frame):
    """`rows`, from the `label_column`, may take the place of the frame's own labels."""

    def __init__(
        self,
        frame: Frame,
        positions: list[int],
        rows: Labels | None = None,
        label_column: object = None,
    ) -> None:
        self._frame, self._positions, self._rows = frame, positions, rows
        self.names, self.height = [frame.names[x] for x in positions], frame.height
        name = frame.label_column if rows is None else label_column
        self.label_column = name if isinstance(name, str) else None

    def row_labels(self) -> Labels:
        return self._rows or self._frame.row_labels()

    def column_labels(self) -> Labels:
        return Labels(len(self.names), self._frame.column_labels().array[self._positions])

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

    def values(self, coding: Coding | None = None, positions: list[int] | None = None) -> Floats:
        places = self._positions if positions is None else [self._positions[x] for x in positions]
        return self._frame.values(self._in_whole_frame(coding), places)

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        """The whole frame."""
        moved = {self._positions[x]: values for x, values in columns.items()}
        return self._frame.replaced(moved, self._in_whole_frame(coding))

    def _in_whole_frame(self, coding: Coding | None) -> Coding | None:
        return coding and {self._positions[x]: levels for x, levels in coding.items()}
