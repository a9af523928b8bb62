"""What is known of a table's columns before its layout is: names, profiles, the user's choices."""

from dataclasses import replace
from functools import cached_property

from rlm._io.options import Column, Options
from rlm._io.tables.cells import is_number
from rlm._io.tables.grid import Grid
from rlm._io.tables.header_lines import column_names, header_depth
from rlm._io.tables.profile import Profile


class Survey:
    def __init__(self, grid: Grid, options: Options) -> None:
        lines, levels = 1 if grid.has_names else options.header_lines, 0
        if lines is None and options.header is not False:
            depth, levels = header_depth(grid, options)
            lines, grid = depth if depth > 1 else None, replace(grid, index_columns=levels)
        if lines is not None and lines >= max(len(grid.lines), 2):
            raise ValueError(f"header_lines is {lines}, but the table has {len(grid.lines)} lines")
        self.grid, self.options = grid, options
        self.header = options.header if lines is None else lines > 0
        """None while it is not known whether there is one."""
        self.lines = lines or 1
        """Of the header, if there is one. The profiles are of what follows."""
        self.names = column_names(grid, self.lines)
        self.names[:levels] = grid.row(self.lines - 1)[:levels]
        body = grid.below(self.lines) if len(grid.lines) > 1 else grid
        self.profiles = [Profile(body, *x, options) for x in enumerate(self.names)]
        skipped = set(self._positions("skip_columns", options.skip_columns))
        self.open = [x for x in range(len(self.names)) if x not in skipped]
        self.chosen = self._positions("columns", options.columns or ())
        if not self.open:
            raise ValueError("skip_columns leaves no column to fit")

    @property
    def open_names(self) -> dict[int, str]:
        return {x: self.names[x] for x in self.open}

    @cached_property
    def numeric(self) -> list[int]:
        index = self.grid.index_columns
        return [x for x in self.open if x >= index and not self.profiles[x].is_text]

    def _positions(self, option: str, columns: tuple[Column, ...]) -> list[int]:
        positions, names = [], self.names
        may_be_data = bool(columns) and not self.header and all(map(is_number, filter(None, names)))
        for column in columns:
            if column in names and not (str(column).isdecimal() and may_be_data):
                positions.append(names.index(str(column)))
                self.header = self.header is not False
            elif str(column).isdecimal() and int(column) < len(names):
                positions.append(int(column))
            else:
                raise ValueError(
                    f"{option} has {column!r}, but the {len(names)} columns, counted from 0, "
                    f"begin {', '.join(map(repr, names[:12]))}"
                )
        return positions
