"""Tiny, full and huge-valued clicks. The sanitizers run these too."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import QUIET

import rlm


@pytest.mark.filterwarnings(QUIET, "ignore:The data is taken as a matrix")
@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 12)),
    share=st.sampled_from([0.02, 0.3, 1]),
    size=st.sampled_from([1e-300, 1, 1e300]),
    ridge=st.sampled_from(["auto", 0, 1e9]),
    is_widest=st.booleans(),
)
def test_any_small_matrix_gets_a_finite_model(shape, share, size, ridge, is_widest):
    clicks = size * (np.random.default_rng(0).random(shape) < share)
    clicks[0, 0] = size
    model = rlm.complete_implicit(clicks, min(shape) if is_widest else "auto", ridge=ridge)
    assert model.report.converged
    assert np.abs(model.to_dense()).max() < 2
    assert np.isfinite(model.fold_in(clicks).to_dense()).all()
