"""Robust fits of tiny and odd tables. The sanitized build runs these too."""

import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import rlm

# The automatic f_scale over the noise, as docs/reference/completion.md lists it.
WIDTHS = {"soft_l1": 2.06, "huber": 1.75, "cauchy": 3.40, "arctan": 3.15}
PLAIN = {"ridge": 0, "biases": False}


@given(st.integers(0, 2**32), st.sampled_from(list(WIDTHS)), st.booleans())
def test_any_small_table_gets_a_finite_model(seed, loss, given):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, 2)
    table = [rng.standard_cauchy(shape), rng.poisson(0.3, shape) * 1.0, np.ones(shape)][seed % 3]
    table.flat[1:][rng.random(table.size - 1) < 0.3] = np.nan
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = rlm.complete(table, loss=loss, **{"rank": 1, **PLAIN} if given else {})
        assert np.isfinite(model.fold_in(table).to_dense()).all()
    assert np.isfinite(model.to_dense()).all()
    outliers, listed = model.outliers(table), np.zeros(table.shape, bool)
    listed[outliers.rows, outliers.cols] = True
    assert len(outliers) == listed.sum()
    distances = np.abs(model.to_dense() - table) / model.col_scales
    far = distances > 4 * model.f_scale / WIDTHS[loss]
    if model.standardize:  # each column has its own noise, which is at least the common one
        far &= distances >= np.min(distances, axis=0, where=listed, initial=np.inf)
    assert np.array_equal(listed, far)
