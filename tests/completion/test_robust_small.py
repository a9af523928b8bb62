"""Robust fits of tiny and odd tables. The sanitized build runs these too."""

import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import rlm

LOSSES = "soft_l1", "huber", "cauchy", "arctan"
PLAIN = {"ridge": 0, "biases": False}


@given(st.integers(0, 2**32), st.sampled_from(LOSSES), st.booleans())
def test_any_small_table_gets_a_finite_model(seed, loss, given):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, 2)
    table = [rng.standard_cauchy(shape), rng.poisson(0.3, shape) * 1.0, np.ones(shape)][seed % 3]
    table.flat[1:][rng.random(table.size - 1) < 0.3] = np.nan
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = rlm.complete(table, loss=loss, **{"rank": 1, **PLAIN} if given else {})
        assert np.isfinite(model.fold_in(table).to_dense()).all()
    assert np.isfinite(model.to_dense()).all()
    assert len(model.outliers(table)) <= table.size
