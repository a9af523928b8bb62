"""JSON lines, an array of objects or rows, and pandas' "columns" and "split", as a grid."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from rlm._io.options import Options
from rlm._io.tables.cells import cell_text
from rlm._io.tables.grid import Grid, grid_of_records, grid_of_text

_START = re.compile(rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*\[')


def is_json(data: bytes) -> bool:
    """In any of Unicode's encodings."""
    return bool(_START.match(data[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def json_grid(text: bytes, options: Options) -> Grid:
    try:
        records, has_index = _records(text)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be a table") from None
    if records and all(isinstance(x, list) for _, x in records):
        return grid_of_text(
            ((n, [cell_text(x) or "NA" for x in row]) for n, row in records), options
        )
    return replace(grid_of_objects(records, options), index_columns=int(has_index))


def grid_of_objects(records: list[tuple[int, Any]], options: Options) -> Grid:
    """Each comes with its number."""
    for number, record in records:
        if not isinstance(record, dict):
            raise ValueError(f"line or record {number} is no JSON object")
    names = list(dict.fromkeys(itertools.chain.from_iterable(x for _, x in records)))
    rows = ((number, [cell_text(x.get(name)) for name in names]) for number, x in records)
    return grid_of_records(names, rows, options)


def with_distinct_names(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """A dict would keep the last of two cells with one name, and lose the other."""
    if len(record := dict(pairs)) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"it has the name {name!r} more than once; make the names unique")
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=with_distinct_names)


def _records(text: bytes) -> tuple[list[tuple[int, Any]], bool]:
    """Numbered from 1, and whether their first field is pandas' index."""
    try:
        whole = _DECODER.decode(text.decode())
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        return [(n, _line(n, x)) for n, x in enumerate(text.splitlines(), 1) if x.strip()], False
    records, has_index = _of_object(whole) if isinstance(whole, dict) else (whole, False)
    return list(enumerate(records, 1)), has_index


def _of_object(whole: dict[str, Any]) -> tuple[list[Any], bool]:
    parts = list(whole.values())
    if isinstance(whole.get("data"), list):
        return _of_split(whole["data"], whole.get("columns"), whole.get("index"))
    if all(isinstance(x, dict) for x in parts):
        labels = dict.fromkeys(itertools.chain.from_iterable(parts))
        rows = [[x, *(column.get(x) for column in parts)] for x in labels]
        return _named(["", *whole], rows), True
    if all(isinstance(x, list) for x in parts):
        if len(set(map(len, parts))) > 1:
            raise ValueError("its lists differ in length, so they are not the columns of a table")
        return _named(list(whole), zip(*parts, strict=True)), False
    return [whole], False


def _of_split(rows: list[Any], names: Any, index: Any) -> tuple[list[Any], bool]:
    if not (isinstance(names, list) and all(isinstance(x, list) for x in rows)):
        return rows, False
    names = list(map(str, names))
    if not isinstance(index, list):
        return _named(names, rows), False
    if len(index) != len(rows):
        raise ValueError(f"its index has {len(index):,} labels, but it has {len(rows):,} rows")
    return _named(["", *names], ([x, *y] for x, y in zip(index, rows, strict=True))), True


def _named(names: list[str], rows: Iterable[Sequence[Any]]) -> list[dict[str, Any]]:
    with_distinct_names([(x, None) for x in names])
    records = []
    for number, row in enumerate(rows, 1):
        if len(row) != len(names):
            raise ValueError(f"row {number} has {len(row)} cells, but there are {len(names)} names")
        records.append(dict(zip(names, row, strict=True)))
    return records


def _line(number: int, text: bytes) -> Any:
    try:
        return _DECODER.decode(text.decode())
    except json.JSONDecodeError as error:
        raise ValueError(f"line {number} is not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None
