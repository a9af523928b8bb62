"""What "auto" chooses."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.sparse import coo_array, csr_array, load_npz
from support import QUIET, dense_objective, holed, relative, ridge_scaling, triplets

import rlm
from rlm.datasets import planted_matrix

CHOICES = ("rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize")


@pytest.mark.parametrize(
    ("shape", "rank", "oversampling"),
    [
        ((30, 20), 2, 3),
        ((200, 20), 4, 3),
        ((200, 12), 6, 1.6),
        ((1000, 800), 5, 2),
        ((1000, 1000), 5, 1.5),
        ((300, 300), 20, 1.6),
        ((300, 200), 20, 3),
        ((400, 400), 35, 3),
    ],
)
def test_exact_data_ends_at_its_rank_with_no_ridge(shape, rank, oversampling):
    planted = planted_matrix(shape, rank, oversampling)
    model = rlm.complete(planted.triplets)
    assert (model.rank, model.ridge, model.biases, model.standardize) == (rank, 0, False, False)
    assert planted.error(model) < 1e-8


@pytest.mark.parametrize("offsets", [0, 2])
@pytest.mark.parametrize("given", [{}, {"rank": 4}, {"ridge": 0}, {"ridge": 1.0}])
def test_noisy_data_is_fitted_nearly_as_an_oracle_would(offsets, given):
    truth, table = holed((300, 200), 4, seen=0.2, noise=0.5, offsets=offsets)
    model = rlm.complete(table, **given)
    oracle = rlm.complete(
        table, 4, ridge=0.25, biases=bool(offsets), bias_ridge=0.06 * bool(offsets)
    )
    assert relative(model.to_dense(), truth) < 1.1 * relative(oracle.to_dense(), truth)
    assert model.validation_rmse == pytest.approx(0.55, rel=0.12)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_choices_do_not_depend_on_units(scale):
    _, table = holed((150, 100), 3, seen=0.3, noise=0.5, offsets=1)
    model, scaled = rlm.complete(table), rlm.complete(scale * table)
    assert scaled.ridge == pytest.approx(scale * model.ridge, rel=1e-4)
    assert relative(scaled.to_dense() / scale, model.to_dense()) < 1e-5


def test_the_choices_pose_the_same_problem_again():
    _, table = holed((200, 12), 3, seen=0.8, noise=0.5, offsets=1)
    table *= np.geomspace(1e-3, 1e3, 12)
    model = rlm.complete(table)
    again = rlm.complete(table, **{name: getattr(model, name) for name in CHOICES})
    assert model.standardize
    assert again.validation_rmse is None
    assert again.report.cost == pytest.approx(model.report.cost, rel=2e-4)
    assert relative(again.to_dense(), model.to_dense()) < 1e-2
    tight = rlm.complete(table, tol=1e-10)
    assert again.report.cost == pytest.approx(tight.report.cost, rel=1e-8)
    assert relative(again.to_dense(), tight.to_dense()) < 1e-4


def test_the_users_own_held_out_entries():
    truth, table = holed((120, 90), 3, seen=0.3, noise=0.3)
    held = np.where(np.isnan(table), truth, np.nan)
    model = rlm.complete(table, validation=triplets(held))
    assert model.validation_rmse == pytest.approx(
        np.sqrt(np.nanmean((model.to_dense() - held) ** 2)), rel=0.02
    )


def test_pure_noise_gets_next_to_nothing():
    _, table = holed((200, 150), 0, seen=0.2, noise=1.0)
    assert np.sqrt(np.mean(rlm.complete(table).to_dense() ** 2)) < 0.15


@pytest.mark.parametrize("shape", [(90, 70), (70, 90), (200, 12)])
@pytest.mark.usefixtures("diagonal_form")
def test_the_learnt_problem_is_the_documented_one(shape):
    _, table = holed(shape, 3, noise=0.5, offsets=1)
    weights = 1.0 + np.indices(shape).sum(axis=0) % 3
    model = rlm.complete(table, weights=weights, tol=1e-12)
    cost, grad_norm, _ = dense_objective(model, table, weights)
    assert model.ridge_scaling.startswith("blend/components=")
    assert model.report.cost == pytest.approx(cost, rel=1e-10)
    assert model.report.grad_norm == pytest.approx(grad_norm, rel=1e-3, abs=1e-8)
    assert grad_norm < 1e-3
    again = model.fold_in(table, weights=weights)
    np.testing.assert_allclose(again.to_dense(), model.to_dense(), atol=1e-5)


def test_the_default_stop_names_its_tolerance_and_a_given_one_holds():
    _, table = holed((300, 200), 6, seen=0.2, noise=1.0, offsets=1)
    model, tight = rlm.complete(table), rlm.complete(table, tol=1e-10)
    assert "0.0002 of itself" in model.report.message
    assert "1e-10 of itself" in tight.report.message
    assert model.report.iterations < tight.report.iterations
    assert np.std(model.to_dense() - tight.to_dense()) < 0.02
    assert f"and {model.report.als_steps} ALS steps" in str(model.report)
    assert "1e-10 of itself" in rlm.complete(table, ridge=1.0).report.message


def test_the_ridges_are_those_of_the_prior_that_made_the_data():
    rng = np.random.default_rng(0)
    table = (
        2 * rng.normal(size=(1500, 1)) + 0.5 * rng.normal(size=1000) + rng.normal(size=(1500, 1000))
    )
    table[rng.random(table.shape) > 0.03] = np.nan
    model = rlm.complete(table)
    col_ridge = model.bias_ridge * ridge_scaling(model, ~np.isnan(table))[2]
    assert (model.bias_ridge, col_ridge) == pytest.approx((1 / 2**2, 1 / 0.5**2), rel=0.15)


@pytest.mark.parametrize(
    "given",
    [
        {"rank": 2},
        {"rank": 20},
        {"biases": False},
        {"bias_ridge": 2.0},
        {"bias_ridge": 0.0},
        {"standardize": True},
        {"ridge_scaling": "none"},
        {"ridge_scaling": "count"},
        {"ridge_scaling": "blend/components=0.5,1"},
    ],
    ids=str,
)
def test_what_is_given_is_kept_and_the_rest_learnt(given):
    truth, table = holed((200, 150), 2, seen=0.3, noise=0.5, offsets=1)
    model = rlm.complete(table, **given)
    assert {name: getattr(model, name) for name in given} == given
    assert np.std(model.to_dense() - truth) < 0.25
    again = rlm.complete(table, **{name: getattr(model, name) for name in CHOICES})
    assert again.report.cost == pytest.approx(model.report.cost, rel=2e-4)


@pytest.mark.parametrize(
    "text", ["blended", "blend/", "blend/components=1,0.5", "blend/col_offsets=-1", "count/x=1", 3]
)
def test_a_bad_ridge_scaling_is_refused(text):
    with pytest.raises(ValueError, match="ridge_scaling must be"):
        rlm.complete(np.eye(3), ridge_scaling=text)


@hypothesis.given(st.integers(1, 40), st.integers(1, 40), st.floats(0.05, 1), st.integers(0, 999))
@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
def test_any_small_table_gets_a_finite_model(m, n, seen, seed):
    _, table = holed((m, n), seed % 3, seen, noise=seed % 2, offsets=seed % 5 == 0, seed=seed)
    table[0, 0] = 1
    assert np.isfinite(rlm.complete(table.round() if seed % 7 < 2 else table).to_dense()).all()


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("name", "limit"),
    [("jester", 3.965), ("epinions", 1.022), ("douban", 0.734), ("flixster", 0.880)],
)
def test_ratings(data, name, limit):
    if (whole := data / "ratings" / f"{name}.npz").exists():
        training, test = split(load_npz(whole))
    else:
        training, test = (load_npz(data / "ratings" / f"{name}-{x}.npz") for x in ("train", "test"))
    model, test = rlm.complete(training), test.tocoo()
    error = np.sqrt(np.mean((model.predict(test.row, test.col) - test.data) ** 2))
    assert model.report.converged
    assert error <= limit
    assert model.validation_rmse == pytest.approx(error, rel=0.06)


def split(matrix):
    listed = csr_array(matrix, dtype=float).tocoo()
    test = np.random.default_rng(0).random(listed.nnz) < 0.1
    return [
        coo_array((listed.data[x], (listed.row[x], listed.col[x])), listed.shape)
        for x in (~test, test)
    ]
