"""Ids in a file, as a saved model knows them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from rlm._data.ids import id_list, label_array
from rlm._data.labels import UNSEEN, Labels
from rlm._io.tables.cells import cell_text, is_number, is_whole, unguarded, whole_number
from rlm._io.tables.grid import Grid

_DECIMAL = re.compile(r"-?\d+[.,]\d+")


def is_header(first_line: Sequence[str], known: Sequence[Labels]) -> bool:
    """Whether the cells are all words that the model does not know as ids."""
    pairs = zip(first_line, known, strict=True)
    return all(not is_number(x) and ids.lookup([unguarded(x)])[0] == UNSEEN for x, ids in pairs)


def _converted(text: str, kind: Any) -> Any:
    """Times, UUIDs and decimals have several spellings."""
    try:
        parse = kind.fromisoformat if kind.__module__ == "datetime" else kind
        return text if kind in (tuple, bool) else parse(text)
    except (TypeError, ValueError, ArithmeticError, AttributeError):
        return text


def _respelt(text: str) -> str:
    """A number with a point for its decimal comma, and without one if it is whole."""
    if not _DECIMAL.fullmatch(text):
        return text
    return text.replace(",", ".").removesuffix(".0")


def typed_ids(body: Grid, column: int, known: Labels) -> Any:
    """A file has only text, so its ids take the type of the model's."""
    codes, inverse = np.unique(body.codes[:, column], return_inverse=True)
    texts = body.texts[codes].tolist()
    if known.ids is not None and known.ids.dtype.kind != "i":
        ids = id_list(known.ids)
        spelt = {spell(x): x for spell in (cell_text, str) for x in ids} | dict(
            zip(map(str, known.ids), ids, strict=True)
        )
        kind = type(known.ids[0])
        if all(map(is_number, spelt)):  # the two files may differ in their decimal mark
            numbers = {_respelt(x): x for x in spelt}
            texts = [x if x in spelt else numbers.get(_respelt(x), x) for x in texts]
        typed = (spelt[x] if x in spelt else _converted(x, kind) for x in map(unguarded, texts))
        return np.fromiter(typed, object)[inverse]
    odd = next((x for x, text in enumerate(texts) if not is_whole(text.removeprefix("-"))), None)
    if odd is None:
        return label_array("the ids", [whole_number(x) for x in texts])[inverse]
    line = body.lines[np.argmax(inverse == odd)]
    raise ValueError(f"line {line}: the id {texts[odd]!r} is text, but the model's are integers")
