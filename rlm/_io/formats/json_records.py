"""JSON lines, an array of objects or rows, and pandas' "columns" and "split", as a grid."""

import itertools
import json
import re
from dataclasses import replace
from typing import Any

from rlm._io.tables.cells import cell_text
from rlm._io.tables.grid import Grid, build_grid

_START = re.compile(rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*\[')


def is_json(data: bytes) -> bool:
    """In any of Unicode's encodings."""
    return bool(_START.match(data[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def json_grid(text: bytes) -> Grid:
    try:
        records, has_index = _records(text)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be a table") from None
    if records and all(isinstance(x, list) for _, x in records):
        return build_grid((n, [cell_text(x) or "NA" for x in row]) for n, row in records)
    for number, record in records:
        if not isinstance(record, dict):
            raise ValueError(f"line or record {number} is no JSON object")
    names = list(dict.fromkeys(itertools.chain.from_iterable(x for _, x in records)))
    rows = ((number, [cell_text(x.get(name)) for name in names]) for number, x in records)
    grid = build_grid(itertools.chain([(0, names)], rows), typed=True)
    return replace(grid, index_columns=int(has_index))


def _records(text: bytes) -> tuple[list[tuple[int, Any]], bool]:
    try:
        whole = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        return [(n, _line(n, x)) for n, x in enumerate(text.splitlines(), 1) if x.strip()], False
    has_index = False
    if isinstance(whole, dict):
        parts = list(whole.values())
        if isinstance(whole.get("data"), list):
            rows, names = whole["data"], whole.get("columns")
            if isinstance(names, list) and all(isinstance(x, list) for x in rows):
                rows = [dict(zip(map(str, names), x, strict=True)) for x in rows]
                if has_index := isinstance(whole.get("index"), list):
                    rows = [{"": x, **y} for x, y in zip(whole["index"], rows, strict=True)]
            whole = rows
        elif has_index := all(isinstance(x, dict) for x in parts):
            labels = dict.fromkeys(itertools.chain.from_iterable(parts))
            whole = [{"": x, **{name: y.get(x) for name, y in whole.items()}} for x in labels]
        elif all(isinstance(x, list) for x in parts):
            whole = [dict(zip(whole, x, strict=True)) for x in zip(*parts, strict=True)]
        else:
            whole = [whole]
    return list(enumerate(whole, 1)), has_index


def _line(number: int, text: bytes) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {number} is not valid JSON: {error.msg}") from None
