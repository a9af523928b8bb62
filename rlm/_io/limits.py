"""How large a file may be. Each limit is far above real use, and stops a runaway early."""

from rlm._runtime.memory import memory_limit

LONGEST_LINE = 1 << 26  # bytes
MOST_COLUMNS = 1 << 20
MOST_CELLS = 2_000_000_000
BYTES_A_CELL = 64  # at the peak of reading a full table
MOST_EXPANSION = 500  # of a compressed file, once it is past...
FREE_EXPANSION = 1 << 28  # ...this many bytes
MOST_OUTPUT_CELLS = 100_000_000
SHEET_SHAPE = (1_048_576, 16_384)
LONGEST_SHEET_CELL = 32_767


def most_bytes() -> int:
    return memory_limit() // 3


def require_modest_expansion(packed: int, unpacked: int) -> None:
    if unpacked > (limit := min(most_bytes(), max(FREE_EXPANSION, MOST_EXPANSION * packed))):
        raise ValueError(
            f"it unpacks to more than the limit of {limit:,} bytes; "
            "if that is its true size, unpack or split it first"
        )


def require_few_cells(cells: int) -> None:
    if cells > (limit := min(MOST_CELLS, memory_limit() // BYTES_A_CELL)):
        raise ValueError(
            f"it has more than the limit of {limit:,} cells; store it as a sparse .npz"
        )


def require_short_lines(data: bytes) -> None:
    start = 0
    while len(data) - start > LONGEST_LINE:
        end = max(data.rfind(x, start, start + LONGEST_LINE + 1) for x in (b"\n", b"\r"))
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise ValueError(
                f"it has a line longer than the limit of {LONGEST_LINE:,} bytes: line {line}"
            )
        start = end + 1


def require_few_columns(line: int, cells: int) -> None:
    if cells > MOST_COLUMNS:
        raise ValueError(
            f"line {line} has more than the limit of {MOST_COLUMNS:,} cells; store the table with "
            "one line an entry"
        )
