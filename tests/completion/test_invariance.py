"""A change that means nothing must change the fill in that way alone, to within its own noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import QUIET

import rlm

pytestmark = pytest.mark.filterwarnings(QUIET, "ignore:.*no better than by")
few = settings(max_examples=6, deadline=None, derandomize=True)
powers = st.integers(-8, 8).map(lambda exponent: 10.0**exponent)


@st.composite
def tables(draw):
    """The truth, a noisy copy with gaps, and a source of random numbers."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    m, n = draw(st.sampled_from([(200, 10), (60, 50), (25, 150)]))
    rank, noise = draw(st.integers(1, 3)), draw(st.sampled_from([0.01, 0.3]))
    loadings = rng.standard_normal((rank, n))
    loadings[0] = rng.uniform(1, 2, n)  # the columns rise together
    truth = rng.standard_normal((m, rank)) @ loadings
    table = truth + noise * rng.standard_normal((m, n))
    return truth, np.where(rng.random((m, n)) < 0.2, np.nan, table), rng


def fit(table):
    return rlm.complete(table).to_dense()


def assert_alike(changed_back, filled, truth):
    assert np.linalg.norm(changed_back - filled) < 0.6 * np.linalg.norm(filled - truth)


@few
@given(tables())
def test_permuting_the_lines(case):
    truth, table, rng = case
    order = np.ix_(*map(rng.permutation, table.shape))
    assert_alike(fit(table[order]), fit(table)[order], truth[order])


@few
@given(tables())
def test_negating_a_column(case):
    truth, table, rng = case
    signs = np.ones(table.shape[1])
    signs[rng.integers(len(signs))] = -1
    assert_alike(fit(table * signs) * signs, fit(table), truth)


@few
@given(tables(), powers, st.sampled_from([0, -3, 1e3, 1e7]))
def test_moving_and_rescaling_the_table(case, unit, level):
    truth, table, _ = case
    assert_alike(fit((table + level) * unit) / unit - level, fit(table), truth)


@few
@given(tables(), powers, st.sampled_from([0, -3, 1e3, 1e7]))
def test_a_columns_unit_and_origin_among_mixed_units(case, unit, origin):
    truth, table, rng = case
    units = 10 ** rng.uniform(-3, 3, table.shape[1])
    filled = fit(table * units) / units
    origins, column = np.zeros(len(units)), rng.integers(len(units))
    units[column], origins[column] = unit, origin
    assert_alike(fit((table + origins) * units) / units - origins, filled, truth)
