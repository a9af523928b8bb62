"""`complete` and `posterior` point to `complete_series` where the rows' order matters."""

import warnings

import numpy as np
import pytest
from series_samples import autoregression, with_gaps

import rlm

WALKS = with_gaps(autoregression(200, 5, 0.98, np.random.default_rng(0)), run=1)


def is_warned(call, table):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(table)
    return any("rlm.complete_series" in str(x.message) for x in caught)


@pytest.mark.parametrize("call", [rlm.complete, lambda x: rlm.posterior(x, draws=30)])
def test_rows_in_time_are_told_from_shuffled_and_sorted_ones(call):
    assert is_warned(call, WALKS)
    assert not is_warned(call, np.random.default_rng(1).permutation(WALKS))
    table = np.random.default_rng(2).normal(size=WALKS.shape)
    assert not is_warned(call, with_gaps(table[np.argsort(table[:, 0])], run=1))


def test_smooth_rows_that_the_other_columns_predict_better_get_no_warning():
    rng = np.random.default_rng(0)
    table = autoregression(200, 2, 0.9, rng) @ rng.normal(size=(2, 20))
    assert not is_warned(
        rlm.complete, with_gaps(table + 0.05 * rng.normal(size=table.shape), run=1)
    )
