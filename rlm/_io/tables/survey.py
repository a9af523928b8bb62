"""What is known of a table before its layout is: its header, its columns, the user's choices."""

from functools import cached_property

from rlm._io.options import ColumnName, Options
from rlm._io.tables import kinds
from rlm._io.tables.block import Line
from rlm._io.tables.columns import Column, described
from rlm._io.tables.grid import Grid
from rlm._io.tables.header import Depth, column_names, header_depth


class Survey:
    """The columns are described as if there were a header, by the lines below it."""

    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid = grid
        self.options = options
        self.header, depth = _header_and_depth(grid, options)
        """None while it is not known whether there is one."""
        self.lines = depth.lines
        """Of the header, if there is one."""
        self.index_columns = grid.index_columns or depth.index_columns
        self.names = column_names(grid, depth.lines)
        self.names[: depth.index_columns] = grid.row(depth.lines - 1)[: depth.index_columns]
        self.top = Line(int(grid.lines[0]), self.names, kinds.kinds_of(self.names, grid.missing))
        self.columns = described(
            grid.below(depth.lines) if len(grid.lines) > 1 else grid, self.names
        )
        skipped = set(self._named("skip_columns", options.skip_columns))
        self.chosen = self._named("columns", options.columns or ())
        self.open = [x for x in self.columns if x not in skipped]
        """Those that may have a part in the layout."""
        self.nested: list[Column] = []
        """The first columns, if they label groups of rows and then each row within its group."""
        if self.header or (self.header is None and self.top.count(kinds.NAME) > 1):
            self.open = [x for x in self.open if not x.is_blank]
        if not self.open:
            raise ValueError("skip_columns leaves no column to fit")

    @cached_property
    def numeric(self) -> list[Column]:
        return [x for x in self.open if x.position >= self.index_columns and not x.is_text]

    def header_lines(self, seems_so: bool) -> int:
        """`seems_so` is what the first line looks like, which counts if nothing else is known."""
        has_header = seems_so if self.header is None else self.header
        return self.lines if has_header else 0

    def _named(self, option: str, wanted: tuple[ColumnName, ...]) -> list[Column]:
        """The columns of these names or positions. A name shows that there is a header."""
        found, names = [], self.names
        may_be_data = not self.header and self.top.count(kinds.BARE_NUMBER) == self.top.filled
        for name in wanted:
            if name in names and not (str(name).isdecimal() and may_be_data):
                found.append(self.columns[names.index(str(name))])
                self.header = self.header is not False
            elif str(name).isdecimal() and int(name) < len(names):
                found.append(self.columns[int(name)])
            else:
                raise ValueError(
                    f"{option} has {name!r}, but the {len(names)} columns, counted from 0, "
                    f"begin {', '.join(map(repr, names[:12]))}"
                )
        return found


def _header_and_depth(grid: Grid, options: Options) -> tuple[bool | None, Depth]:
    lines = 1 if grid.has_names else options.header_lines
    if lines is None and options.header is not False:
        lines = grid.header_lines
    if lines is not None:
        if lines >= max(len(grid.lines), 2):
            raise ValueError(f"header_lines is {lines}, but the table has {len(grid.lines)} lines")
        return lines > 0, Depth(max(lines, 1))
    if options.header is False:
        return False, Depth(1)
    depth = header_depth(grid)
    return True if depth.lines > 1 else options.header, depth
