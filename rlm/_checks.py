"""Checks of scalar arguments and of arrays of numbers, for the public entry points."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._typing import Floats, Integers


def integer(name: str, value: object, lowest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < lowest:
        raise ValueError(f"{name} must be at least {lowest}, not {value}")
    return int(value)


def number(name: str, value: object, *, positive: bool = False, finite: bool = True) -> float:
    """A number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not (result > 0 if positive else result >= 0) or (finite and math.isinf(result)):
        bound = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} must be a {'finite ' * finite}number, {bound}, not {value}")
    return result


def level(value: object, usual: float = 0.9) -> float:
    """The probability of an interval."""
    if not 0 < (probability := number("level", value)) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as {usual}, not {value}")
    return probability


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def generator(seed: object) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or a numpy.random.Generator, not {seed!r}")
    return np.random.default_rng(integer("seed", seed, 0))


def real_array(name: str, value: object) -> NDArray[Any]:
    """An array of booleans, integers or floats, not copied if it is one already."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass real numbers, such as its .real and .imag apart")
    if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}") from error
    if array.dtype.kind in "OSUT":
        raise TypeError(f"{name} holds text; convert it to numbers first")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """A copy in float64."""
    array = real_array(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return np.array(array, np.float64, order="C")


def positions(name: str, value: object, size: int | None) -> tuple[Integers, int]:
    """Zero-based positions below `size`, and one more than the largest of them."""
    array = np.asarray(value)
    if array.size == 0:
        return np.zeros(array.shape, np.int64), 0
    if array.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must hold integer positions, not {array.dtype}; "
            "convert whole numbers with .astype(int), or give labels through rlm.Entries"
        )
    if array.dtype.kind == "i" and array.itemsize >= 4 and array.dtype.isnative:
        # Read as unsigned, a negative number is the largest: one pass finds both faults.
        largest = int(array.view(f"u{array.itemsize}").max())
        negative = largest > np.iinfo(array.dtype).max
    else:
        largest, negative = int(array.max()), bool(array.min() < 0)
    if negative:
        raise ValueError(f"{name} has the negative index {array.min()}; positions start at 0")
    if size is not None and largest >= size:
        raise ValueError(
            f"{name} has the index {largest}, out of range for a size of {size}; "
            "positions start at 0"
        )
    return array, largest + 1


def is_auto(name: str, value: object, kind: str) -> bool:
    """Any other text is refused. `kind` is what else the value may be, such as "a number"."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be 'auto' or {kind}, not {value!r}")
    return isinstance(value, str)


def integer_or_auto(name: str, value: object, lowest: int) -> int | None:
    """None stands for "auto"."""
    if is_auto(name, value, "an integer"):
        return None
    return integer(name, value, lowest)
