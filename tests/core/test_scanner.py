"""The scanner gives Python's value for each number that it takes, on any processor."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

from rlm._core.scan import Scanner


def scanned(ids, texts):
    """The ids as they were read, the values, and the places of those left to the careful reader."""
    data = "".join(f"{x},{text}\n" for x, text in zip(ids, texts, strict=True)).encode()
    codes, values = np.empty(len(texts), np.int32), np.empty((len(texts), 1))
    scanner = Scanner(",", 2, [0], [1], 2)
    _, left, _ = scanner.read(data, 0, len(data), ".", lambda _: ([codes], values))
    return np.array(scanner.vocabularies[0].texts())[codes].tolist(), values[:, 0], left


def share_taken(texts):
    """It also checks each value that is taken."""
    _, values, left = scanned(["a"] * len(texts), texts)
    expected = np.array([float(x) for x in texts])
    np.testing.assert_array_equal(np.delete(values, left), np.delete(expected, left))
    return 1 - len(left) / len(texts)


def doubles(count):
    rng = np.random.default_rng(0)
    return (rng.uniform(1, 10, count) * 10.0 ** rng.integers(-9, 28, count)).tolist()


@pytest.mark.parametrize("form", ["", ".3e", ".15e", ".18e"])
def test_nearly_all_printed_doubles_are_taken(form):
    assert share_taken([format(x, form) for x in doubles(5000)]) > 0.95


@pytest.mark.parametrize("digits", [17, 18, 19])
def test_numbers_near_a_tie_between_two_doubles(digits):
    with localcontext(prec=200):
        ties = [Decimal(x) + Decimal(math.ulp(x)) / 2 for x in doubles(5000)]
        assert 0 < share_taken([f"{x:.{digits - 1}e}" for x in ties]) < 1


def test_the_ends_of_its_range():
    assert share_taken(["0e+05", "1e+27", "1e-27", "9999999999999999999e+27", "1e+22"]) == 1
    assert share_taken(["1e+28", "1e-28", "10000000000000000000", "9007199254740993"]) == 0
    share_taken(["3.6159505490948474e-08", "1e+23", "-9223372036854775807"])


def test_ids_beyond_ascii():
    """A C `char` has a sign on some processors and none on others."""
    ids = ["é", "北京", "a long name of 北京", "ÿ", "e"] * 30
    assert scanned(ids, ["1"] * len(ids))[0] == ids
