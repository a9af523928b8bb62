"""How the estimators of `rlm.sklearn` read a table. That module first finds scikit-learn.

scikit-learn checks a frame's columns only if their names are texts, and casts whatever it can to
numbers, dates included. These checks fill those two holes, alike for pandas, polars and Arrow.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from rlm._data.frames import Frame, plain_frame
from rlm._data.frames.columnar import ColumnarFrame
from rlm._typing import Floats

_PADDED_WITH_ZEROS = re.compile(r"0\d+")
_REMEDY = (
    "Drop it, or convert it to numbers. PosteriorImputer can be fitted with ids, categories and "
    "dates."
)


class TableEstimator(BaseEstimator):  # type: ignore[misc]
    """Keeps the columns of the fit, and holds later tables to them."""

    _index_names: Sequence[str] | None = None  # these two are for older pickles
    """Of the columns in which the fit's Arrow table kept pandas' index."""
    _header: Sequence[Any] | None = None
    """The names of the fit's columns, of any type. None for an array."""

    def _checked(self, X: Any, reset: bool, **more: Any) -> Floats:
        """As numbers, with NaN in the gaps. `more` is for scikit-learn's `check_array`."""
        X = self._without_index(X, reset)
        options = {"dtype": np.float64, "ensure_all_finite": "allow-nan", **more}
        if not (frame := _features(X)):
            if reset:
                self._header = None
            return np.asarray(validate_data(self, _unmasked(X), reset=reset, **options))
        self._check_header(X, reset)
        columns = range(len(frame.names))
        if any(frame.has_times(x) or frame.objects(x) is not None for x in columns):
            X = np.column_stack([_numbers(frame, x, reset) for x in columns])
        return np.asarray(check_array(X, estimator=self, input_name="X", **options))

    def _without_index(self, X: Any, reset: bool) -> Any:
        """An index is no feature, also where Arrow has made columns of it."""
        frame = plain_frame(X)
        stored = frame.index_names if isinstance(frame, ColumnarFrame) else []
        if reset:
            self._index_names = stored
        if self._index_names is None or not isinstance(frame, ColumnarFrame):
            return X
        features = () if reset else getattr(self, "feature_names_in_", ())
        index = {*stored, *self._index_names}.difference(features)
        return X.select([x for x in (*frame.names, *stored) if x not in index]) if index else X

    def _check_header(self, X: Any, reset: bool) -> None:
        """Notes the columns of the frame `X`, or checks that they are those of the fit."""
        validate_data(self, X, reset=reset, skip_check_array=True)
        frame = _features(X)
        assert frame is not None
        if reset:
            self._header = frame.names
        elif (header := getattr(self, "feature_names_in_", self._header)) is not None:
            _require_same_columns(list(header), frame.names)
        elif _are_shuffled_positions(frame.names):
            warnings.warn(
                f"X has its columns in the order {frame.names!r:.60}, but the fit knows no names, "
                "so they are taken as they stand. If the names are positions, sort them.",
                stacklevel=2,
            )


def _features(X: Any) -> Frame | None:
    """A frame of all the columns that scikit-learn sees in `X`."""
    frame = plain_frame(X)
    if isinstance(frame, ColumnarFrame) and frame.index_names:
        return plain_frame(X.replace_schema_metadata())
    return frame


def _unmasked(X: Any) -> Any:
    """scikit-learn would drop a mask, and use the numbers under it."""
    return np.ma.filled(X.astype(np.float64), np.nan) if isinstance(X, np.ma.MaskedArray) else X


def _are_shuffled_positions(names: list[Any]) -> bool:
    positions = list(range(len(names)))
    return names != positions and set(names) == set(positions)


def _require_same_columns(fitted: list[Any], given: list[Any]) -> None:
    """Names are compared as texts, since pandas' 2020 is "2020" in polars and Arrow."""
    ours, theirs = list(map(str, fitted)), list(map(str, given))
    if ours == theirs or fitted == given:
        return
    default = list(map(str, range(len(ours))))
    is_reordered = set(ours) == set(theirs) or set(fitted) == set(given)
    if theirs == default and not is_reordered:  # pandas' default names say no more than an array
        return
    known = set(ours)
    differing = [x for x in range(len(ours)) if ours[x] != theirs[x]]
    moved = [x for x in differing if theirs[x] in known]
    place = (moved or differing)[0]
    found = f"X has the column {given[place]!r} where the fit had {fitted[place]!r}"
    if is_reordered or (moved and ours != default):
        raise ValueError(
            f"{found}. Pass the columns of the fit in the same order, or pass an array to have "
            "them taken by position."
        )
    # scikit-learn has warned already if just one of the two has texts for names.
    if isinstance(fitted[0], str) == isinstance(given[0], str):
        warnings.warn(
            f"{found}, so the columns are taken by position. If that is meant, pass an array.",
            stacklevel=2,
        )


def _numbers(frame: Frame, position: int, is_fit: bool) -> Floats:
    """One column. Numbers that are written as text are read, with a warning."""
    name = frame.names[position]
    if frame.has_times(position):
        raise ValueError(f"the column {name!r} holds dates or times, not numbers. {_REMEDY}")
    try:
        return frame.column(position)
    except TypeError:
        if (cells := frame.objects(position)) is None:
            raise
    numbers, example = np.full(frame.height, np.nan), None
    for row in np.flatnonzero(~frame.gaps(position)).tolist():
        cell = cells[row]
        try:
            numbers[row] = float(cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"the column {name!r} holds {cell!r:.60}, which is not a number. {_REMEDY}"
            ) from None
        if isinstance(cell, str):
            example = cell
            if is_fit and _PADDED_WITH_ZEROS.fullmatch(cell):
                raise ValueError(
                    f"the column {name!r} holds texts such as {cell!r}, whose leading zeros mark "
                    f"them as ids, not numbers. {_REMEDY}"
                )
    if example is not None:
        warnings.warn(
            f"the column {name!r} holds texts such as {example!r}, which are read as numbers. "
            "Drop it if they are ids, or else convert it to numbers.",
            stacklevel=2,
        )
    return numbers
