"""The posterior has no robust loss, so it warns of values that would ruin it."""

import numpy as np
import pytest

import rlm

pytestmark = pytest.mark.filterwarnings("ignore::rlm.ConvergenceWarning")


def table():
    rng = np.random.default_rng(0)
    values = 20 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 5)) + rng.normal(size=(60, 5))
    return np.where(rng.random(values.shape) < 0.1, np.nan, values)


@pytest.mark.parametrize(("value", "cells"), [(-999, 1), (-999, 6), (9999, 2), (1234.5, 1)])
def test_codes_and_isolated_values_are_named(value, cells):
    spoilt = table()
    spoilt[:cells, 2] = value
    with pytest.warns(rlm.OutlierWarning, match=f"others: {value:g}\\."):
        rlm.posterior(spoilt, draws=4)


def test_a_category_may_have_any_number():
    answers = np.column_stack([table(), np.resize([1, 2, 3, 999], 60)])
    answers[0, -1] = np.nan
    filled = rlm.posterior(answers, kinds={5: "category"}, draws=4).fill(answers)
    assert filled[0, -1] in (1, 2, 3, 999)
