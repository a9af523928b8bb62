"""The sorted entries are made once, and their other views hold the same entries."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import QUIET, holed

import rlm
from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._core.sampling import multiply
from rlm._data.triplets import checked_triplets
from rlm._lowrank.data import sorting
from rlm._lowrank.data.layout import SIDES


@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
@pytest.mark.parametrize("call", [rlm.complete, lambda x: rlm.posterior(x, 4, draws=4)])
@pytest.mark.parametrize("shape", [(90, 70), (70, 90), (300, 20)])
@pytest.mark.usefixtures("diagonal_form")
def test_a_call_sorts_the_entries_once(call, shape, monkeypatch):
    table = holed(shape, 2, noise=0.3, offsets=1)[1]
    table[3] = np.nan
    sorts, sort = [], sorting._sort_both_ways
    monkeypatch.setattr(
        sorting, "_sort_both_ways", lambda *x, **named: sorts.append(1) or sort(*x, **named)
    )
    call(table)
    assert len(sorts) == 1


@given(st.integers(0, 2**32), st.sampled_from([np.float32, np.float64]))
def test_the_view_with_all_lines_is_the_users_matrix(seed, dtype):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 30, 2)
    table = (5 + rng.normal(size=shape)).astype(dtype)
    seen = (rng.random(shape) < 0.5) & np.outer(*(rng.random(x) < 0.8 for x in shape))
    seen[:2, :2] = True
    dataset = sorting.sort_entries(
        checked_triplets(np.where(seen, table, np.nan)), 3, 2, centre=True
    )
    expected = seen * (table - dataset.units.column_centres) / dataset.units.column_scales
    for side in SIDES:
        pattern, matrix = dataset.with_all_lines(side), expected.T if side else expected
        found = multiply(pattern, None, padded(np.eye(pattern.others)))
        assert_allclose(found[:, : pattern.others], matrix, atol=1e-12)
        at = pattern.own_index(), pattern.index[: pattern.size]
        assert_allclose(pattern.scaled_values()[: pattern.size], matrix[at], atol=1e-12)


def test_empty_lines_join_a_pattern_of_several_panels():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(9, 20)) * (rng.random((9, 20)) < 0.5)
    pattern = Pattern(*np.nonzero(table), table[table != 0], None, table.shape, 2, 2)
    own, other = 3 * np.arange(9) + 1, 2 * np.arange(20)
    expected = np.zeros((30, 44))
    expected[np.ix_(own, other)] = table
    wider = pattern.with_empty_lines(own, other, expected.shape)
    assert_allclose(multiply(wider, None, padded(np.eye(44)))[:, :44], expected)
    assert wider.counts.tolist() == np.count_nonzero(expected, axis=1).tolist()
