"""`complete_implicit`, against dense algebra and on data whose tastes are known."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import planted_clicks

import rlm

GIVEN = {"ridge": 0.05, "unobserved_weight": 0.4}


def counts_of(shape, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.3 * np.outer(*(rng.lognormal(0, 0.7, x) for x in shape)))
    counts[3], counts[:, 2] = 0, 0
    return counts.astype(float)


def line_weights(counts):
    sides = [np.count_nonzero(counts, axis) for axis in (1, 0)]
    return [(x + x[x > 0].mean())[:, None] / 2 for x in sides]


def dense_objective(model, counts):
    """The documented cost, and the norm of its gradient in the two factors."""
    left, right = (x.astype(float) for x in model.embeddings())
    X, weights, (d, e) = left @ right.T, np.log2(1 + counts), line_weights(counts)
    alpha, ridge = model.unobserved_weight, model.ridge
    penalty = ridge * (np.sum(d * left**2) + np.sum(e * right**2))
    cost = (np.sum(weights * (X - 1) ** 2) + alpha * np.sum(X**2) + penalty) / 2
    pull = weights * (X - 1) + alpha * X
    parts = pull @ right + ridge * d * left, pull.T @ left + ridge * e * right
    return cost, np.linalg.norm(np.vstack(parts))


@pytest.mark.parametrize("rank", [1, 5, 19])
def test_the_cost_and_the_gradient_are_the_documented_ones(rank):
    counts = counts_of((70, 45))
    model = rlm.complete_implicit(counts, rank, **GIVEN)
    cost, gradient = dense_objective(model, counts)
    assert (model.report.cost, model.report.history[-1].cost) == pytest.approx((cost, cost), 1e-5)
    assert model.report.grad_norm == pytest.approx(gradient, rel=1e-3)


@pytest.mark.parametrize(("rank", "ridge"), [(3, 0.05), (12, 0.0), (30, 0.25)])
def test_a_tight_tolerance_reaches_the_optimum(rank, ridge):
    counts = counts_of((60, 40))
    model = rlm.complete_implicit(counts, rank, ridge=ridge, unobserved_weight=0.4, tol=1e-13)
    cost, gradient = dense_objective(model, counts)
    assert model.report.converged
    assert any(x.inner_iterations for x in model.report.history)
    assert (model.report.cost, gradient) == pytest.approx((cost, 0), rel=1e-11, abs=1e-4)
    if rank == 30:  # then the problem is convex, and this is its certificate
        X, (d, e) = model.to_dense(), line_weights(counts)
        pull = (np.log2(1 + counts) * (X - 1) + 0.4 * X) / np.sqrt(d * e.T)
        assert np.linalg.norm(pull, 2) <= ridge * (1 + 1e-5)
    assert_allclose(model.U * model.s @ model.Vt, model.to_dense(), atol=1e-12)
    assert_allclose(model.Vt @ model.Vt.T, np.eye(rank), atol=1e-12)


def test_every_form_of_the_same_clicks_gives_the_same_model():
    counts = counts_of((70, 45))
    rows, cols = (np.repeat(x, counts[counts > 0].astype(int)) for x in np.nonzero(counts))
    order = np.random.default_rng(0).permutation(len(rows))
    first = rlm.complete_implicit(counts, 4)
    for form in (
        (rows[order], cols[order]),
        sp.csc_array(counts),
        sp.coo_array((np.ones(len(rows), bool), (rows, cols)), counts.shape),
        pd.DataFrame(np.where(counts > 0, counts, np.nan)),
    ):
        model = rlm.complete_implicit(form, 4, shape=counts.shape, threads=1)
        assert_array_equal(model.to_dense(), first.to_dense())
    log = pd.DataFrame({"who": rows, "what": [f"item {x:02}" for x in cols]})
    named = rlm.complete_implicit(rlm.Entries.from_frame(log, "who", "what"), 4)
    assert named.top(0)[0].tolist() == [f"item {x:02}" for x in first.top(0)[0]]


@pytest.mark.parametrize("rank", ["auto", 100])
def test_the_tastes_are_found_with_no_option(rank):
    clicks, chances = planted_clicks((600, 300))
    train, test = rlm.evaluate.split(clicks)
    model = rlm.complete_implicit(train, rank)
    oracle = rlm.complete(chances, 10, ridge=0, biases=False)
    best = rlm.evaluate.ranking(oracle, test, exclude=train).ndcg
    assert rlm.evaluate.ranking(model, test).ndcg > 0.85 * best
    assert "(best sellers 0." in repr(model)


def test_clicks_without_tastes_get_a_warning():
    rng = np.random.default_rng(0)
    clicks = rng.random((500, 200)) < 0.3 / np.arange(1, 201) ** 0.5
    with pytest.warns(rlm.UnderdeterminedWarning, match="no better than a list of the best"):
        rlm.complete_implicit(clicks, 30, ridge=0.001)


@pytest.mark.parametrize(("name", "least"), [("retail", 0.277), ("citeulike", 0.264)])
@pytest.mark.slow
def test_public_clicks(data, name, least):
    train, test = (sp.load_npz(data / "clicks" / f"{name}-{x}.npz") for x in ("train", "test"))
    assert rlm.evaluate.ranking(rlm.complete_implicit(train), test).ndcg > least


@pytest.mark.parametrize("axis", ["rows", "columns"])
def test_folding_in_the_fitted_lines_finds_them_again(axis):
    counts = counts_of((60, 40))
    model = rlm.complete_implicit(counts, 6, tol=1e-13, **GIVEN)
    assert_allclose(model.fold_in(counts, axis=axis).to_dense(), model.to_dense(), atol=1e-6)


def test_a_row_without_clicks_gets_what_most_rows_like():
    clicks = planted_clicks((300, 100))[0]
    ids = rlm.Entries(*clicks.coords, clicks.data, row_ids=np.arange(301))
    model = rlm.complete_implicit(ids, 8)
    usual = np.argsort(-model.to_dense().mean(axis=0))[:5]
    assert_array_equal(model.top(300, 5)[0], usual)
    with pytest.warns(rlm.UnseenIdWarning, match="average row"):
        assert_array_equal(model.top(999, 5)[0], usual)


def test_a_refit_keeps_the_choices_and_takes_in_new_lines():
    clicks = planted_clicks((600, 300))[0]
    is_old = (clicks.row < 595) & (clicks.col < 298)
    earlier = rlm.complete_implicit((clicks.row[is_old], clicks.col[is_old]), 16)
    again, fresh = rlm.complete_implicit(clicks, init=earlier), rlm.complete_implicit(clicks, 16)
    assert (again.rank, again.ridge, again.shape) == (16, earlier.ridge, (600, 300))
    assert again.report.iterations <= fresh.report.iterations / 5
    assert np.corrcoef(again.to_dense()[595:].ravel(), fresh.to_dense()[595:].ravel())[0, 1] > 0.9
    small = rlm.complete_implicit((clicks.row[::3], clicks.col[::3]), 16, shape=clicks.shape)
    assert rlm.complete_implicit(clicks, 16, init=small).ridge == fresh.ridge


@pytest.mark.parametrize("are_rows_new", [False, True])
def test_a_refit_learns_a_new_range_of_items(are_rows_new):
    rng, old = np.random.default_rng(0), planted_clicks((600, 120))[0].coords
    who = 600 * are_rows_new + rng.integers(30, size=300)
    both = np.r_[old[0], who], np.r_[old[1], 120 + rng.integers(20, size=300)]
    earlier = rlm.complete_implicit(old, 16)
    again = rlm.complete_implicit(both, init=earlier)
    fresh = rlm.complete_implicit(
        both, 16, ridge=again.ridge, unobserved_weight=again.unobserved_weight
    )
    assert again.ridge == earlier.ridge
    assert again.to_dense()[who, 120:].mean() > 0.8 * fresh.to_dense()[who, 120:].mean()


def test_a_refit_chooses_afresh_after_a_change_of_units():
    clicks = planted_clicks((300, 200))[0]
    again = rlm.complete_implicit(clicks / 60, 8, init=rlm.complete_implicit(clicks, 8))
    assert_allclose(again.to_dense(), rlm.complete_implicit(clicks / 60, 8).to_dense(), atol=1e-3)


def test_useless_fits_are_named():
    clicks = planted_clicks((100, 60))[0]
    with pytest.warns(rlm.UnderdeterminedWarning, match="next to 0"):
        rlm.complete_implicit(clicks, 4, ridge=100, unobserved_weight=1)
    with pytest.warns(UserWarning, match="a line for each click"):
        rlm.complete_implicit(np.transpose(clicks.coords), 1, **GIVEN)


def test_repeats_of_huge_counts_stay_finite():
    rows, cols = (np.tile(x, 2) for x in planted_clicks((100, 60))[0].coords)
    assert np.isfinite(rlm.complete_implicit((rows, cols, np.full(len(rows), 1e40)), 4).report.cost)


@pytest.mark.parametrize("sweeps", [0, 1, 5, 12])
def test_a_run_that_is_cut_short_resumes_to_the_same_choices(sweeps, tmp_path):
    clicks, path = planted_clicks((300, 200))[0], tmp_path / "run.rlm"
    whole = rlm.complete_implicit(clicks)
    with pytest.warns(rlm.ConvergenceWarning, match="iterations"):
        cut = rlm.complete_implicit(clicks, checkpoint=path, max_iter=sweeps)
    assert_array_equal(rlm.load(path).top(0)[0], cut.top(0)[0])
    resumed = rlm.complete_implicit(clicks, checkpoint=path)
    assert (resumed.rank, resumed.ridge) == pytest.approx((whole.rank, whole.ridge))
    assert resumed.report.iterations <= whole.report.iterations - sweeps + 2
    with pytest.raises(ValueError, match="from a run with rank = auto"):
        rlm.complete_implicit(clicks, 3, checkpoint=path)
    with pytest.raises(ValueError, match="from a run with method = implicit"):
        rlm.complete(clicks, checkpoint=path)


def test_limits_the_callback_and_the_bar(capsys):
    clicks = planted_clicks((300, 200))[0]
    for limit, status in (({"max_time": 0}, "max_time"), ({"callback": bool}, "callback")):
        with pytest.warns(rlm.ConvergenceWarning):
            assert rlm.complete_implicit(clicks, progress=True, **limit).report.status == status
    assert "tuning, rank 32, sweep 1" in capsys.readouterr().err


def test_a_model_is_stored_whole(tmp_path):
    model = rlm.complete_implicit(counts_of((70, 45)), 5)
    model.save(tmp_path / "m.rlm")
    new = np.eye(3, 45)
    for copy in (rlm.load(tmp_path / "m.rlm"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        assert_array_equal(copy.top(range(70), 45)[1], model.top(range(70), 45)[1])
        assert_allclose(copy.fold_in(new).to_dense(), model.fold_in(new).to_dense(), atol=1e-6)


def test_a_checkpoint_of_version_4_still_loads_and_resumes(tmp_path):
    path = tmp_path / "run.rlm"
    path.write_bytes((Path(__file__).parents[1] / "files" / "clicks-v4.rlm").read_bytes())
    counts = np.add.outer(np.arange(30), 2 * np.arange(12)) % 3 // 2 * (1 + np.arange(12) % 2)
    stored = rlm.load(path)
    assert dense_objective(stored, counts)[0] == pytest.approx(stored.report.cost, rel=1e-5)
    assert not counts[0, stored.top(0, 8)[0]].any()
    assert rlm.complete_implicit(counts, 3, checkpoint=path).ridge == stored.ridge


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (rlm.Entries(["a", "b"], ["x", "y"], [1, -2]), {}, "-2 at row 'b', column 'y'.*remove"),
        (([0, 1], [0, 1], [1, np.nan]), {}, "NaN, the first at row 1, column 1"),
        (np.zeros((3, 3)), {}, "no clicks"),
        (rlm.Entries([0], [0], [1], weights=[2]), {}, "no weights"),
        (([0, 1], [0]), {}, "lengths must be equal"),
        (np.eye(3), {"rank": 4}, "at most 3"),
        (np.eye(3), {"unobserved_weight": 0}, "unobserved_weight"),
        (np.eye(3), {"ridge": 1e300}, "ridge must lie"),
        (np.eye(3), {"ridge": "best"}, "'auto' or a number"),
    ],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        rlm.complete_implicit(data, **options)


@pytest.mark.parametrize("kind", ["ones", "counts", "stars", "ten points"])
def test_complete_names_this_function_for_clicks_alone(kind):
    clicks, rng = planted_clicks((300, 200))[0], np.random.default_rng(0)
    values = {
        "ones": np.ones(clicks.nnz),
        "counts": rng.geometric(0.6, clicks.nnz),
        "stars": rng.choice(np.arange(1, 6), clicks.nnz, p=[0.4, 0.1, 0.1, 0.1, 0.3]),
        "ten points": rng.integers(1, 11, clicks.nnz),
    }[kind]
    with warnings.catch_warnings(record=True, action="always") as caught:
        rlm.complete((*clicks.coords, values), 2)
    is_named = any("complete_implicit" in str(x.message) for x in caught)
    assert is_named == (kind in ("ones", "counts"))
