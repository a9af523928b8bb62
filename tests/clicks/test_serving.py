"""What a service asks of any factor model, against whole matrices of predictions."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import ndcg_score
from support import PLAIN, QUIET, holed, planted_clicks, relative, triplets

import rlm

pytestmark = pytest.mark.filterwarnings(QUIET)

TRUTH, TABLE = holed((80, 30), 3, noise=0.2, offsets=1)
CLICKS = planted_clicks((80, 30))[0]
FITS = {
    "plain": lambda table: rlm.complete(table, 3, **PLAIN),
    "count": lambda table: rlm.complete(table, 4, ridge=0.01, bias_ridge=1, ridge_scaling="count"),
    "blend": lambda table: rlm.complete(table, ridge_scaling="blend", standardize=True, tol=1e-12),
    "robust": lambda table: rlm.complete(table, 3, ridge=0.5, bias_ridge=1, loss="huber"),
    "bayes": rlm.complete,
    "posterior": lambda table: rlm.posterior(table, 5),
}


@functools.cache
def fitted(kind):
    return rlm.complete_implicit(CLICKS, 5) if kind == "clicks" else FITS[kind](TABLE)


def every_prediction(model):
    return model.predict(*np.indices(model.shape))


@pytest.mark.parametrize("kind", ["blend", "posterior", "clicks"])
def test_every_form_of_exclude_means_the_same(kind):
    model, barred = (
        fitted(kind),
        sp.coo_array(1.0 * (np.random.default_rng(1).random((80, 30)) < 0.3)),
    )
    values, rows = every_prediction(model), [7, 2, 7, 79]
    values[barred.coords] = -np.inf
    if kind == "clicks":
        values[CLICKS.coords] = -np.inf
    expected = -np.sort(-values[rows])[:, :9]
    listed = *barred.coords, barred.data
    dense = np.where(barred.toarray() > 0, 1, np.nan)
    entries = rlm.Entries(*listed, row_ids=range(80), col_ids=range(30))
    forms = barred, barred.tocsr(), barred.tocsc(), listed, listed[:2], dense, pd.DataFrame(dense)
    for exclude in (*forms, entries, entries):
        assert_array_equal(model.top(rows, 9, exclude=exclude)[1], expected)


def test_a_rows_call_does_not_read_the_other_rows():
    model, barred = fitted("plain"), sp.csr_array(np.eye(80, 30))
    barred.indices[1:] = 10**6
    assert 0 not in model.top(0, 30, exclude=barred)[0]


def test_among_and_barred_columns():
    model, stock = fitted("clicks"), [3, 5, 8, 13, 21]
    values = every_prediction(model)[4]
    ranked = sorted(stock, key=lambda x: -values[x])
    assert model.top(4, among=stock, exclude=False)[0].tolist() == ranked
    left = [x for x in ranked if x != 5 and not CLICKS.tocsr()[4, x]]
    for barred in ([5], {5}, (5,), np.array([5]), pd.Series([5]), 5):
        assert model.top(4, among=set(stock), exclude=barred)[0].tolist() == left
    assert model.top(4, among=[])[0].size == 0
    with pytest.raises(TypeError, match="not be a mask"):
        model.top(4, among=values > 0)


def test_what_cannot_take_effect_is_named():
    entries = rlm.Entries(["a", "a", "b"], ["x", "y", "x"], [2, 1, 3])
    model = rlm.complete(entries, 1, **PLAIN)
    for exclude in (["X"], rlm.Entries(entries.cols, entries.rows)):
        with pytest.warns(rlm.UnseenIdWarning, match="leaves nothing out"):
            model.top("a", exclude=exclude)
    with pytest.raises(ValueError, match="one list of ids"):
        fitted("plain").top(0, among=[[1, 2], [3, 4]])
    with pytest.warns(UserWarning, match="3 of 3 test pairs"):
        rlm.evaluate.ranking(model, entries, exclude=entries)


def test_a_posterior_of_a_table_ranks_too():
    result = rlm.posterior(TABLE[:, :3])
    values = result.to_dense()[:, 1:]
    assert_array_equal(result.top(range(80), 1, exclude=[0])[0][:, 0], 1 + values.argmax(axis=1))
    for use in (result.embeddings, lambda: result.fold_in(TABLE, axis="columns")):
        with pytest.raises(ValueError, match="factors"):
            use()


@pytest.mark.parametrize("kind", [*FITS, "clicks"])
@pytest.mark.parametrize("side", [0, 1])
def test_the_vectors_give_the_predictions_and_outlast_fold_in(kind, side, tmp_path):
    model, data = fitted(kind), CLICKS.toarray() if kind == "clicks" else TABLE
    model.fold_in(data[:, :2] if side else data[:2], axis=("rows", "columns")[side]).save(
        tmp_path / "m"
    )
    folded = rlm.load(tmp_path / "m")
    for each in (model, folded):
        left, right = each.embeddings()
        assert_allclose(left @ right.T, each.to_dense(), atol=1e-5)
    assert_array_equal(folded.embeddings()[1 - side], model.embeddings()[1 - side])
    limit = 0.05 if kind in ("bayes", "posterior", "clicks") else 1e-4
    assert relative(folded.to_dense(), model.to_dense()[: folded.shape[0], : folded.shape[1]]) < (
        limit * (4 if kind == "clicks" else 1)
    )
    assert_array_equal(
        folded.top(1, 2, exclude=False)[1], -np.sort(-every_prediction(folded)[1])[:2]
    )
    if kind != "posterior":
        assert_allclose(
            folded.U * folded.s @ folded.Vt,
            folded._estimate.point.U * folded._estimate.point.s @ folded._estimate.point.V.T,
            atol=1e-6,
        )
        assert folded.rank == len(folded.s) == 2


@pytest.mark.parametrize("kind", ["bayes", "posterior", "blend"])
def test_a_new_column_is_filled_as_well_as_an_old_one(kind):
    model = FITS[kind](TABLE[:, 5:])
    new = model.fold_in(TABLE[:, :5], axis="columns").to_dense()
    gaps = np.isnan(TABLE[:, :5])
    assert np.std((new - TRUTH[:, :5])[gaps]) < 1.3 * np.std(
        (fitted(kind).to_dense() - TRUTH)[:, :5][gaps]
    )


@pytest.mark.parametrize("kind", ["plain", "clicks"])
@pytest.mark.parametrize("axis", ["rows", "columns"])
def test_similar_lines_have_the_largest_cosines(kind, axis):
    model = fitted(kind)
    vectors = model.embeddings()[axis == "columns"].astype(float)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = vectors @ vectors.T - 9 * np.eye(len(vectors))
    ids, found = model.similar([4, 9], 5, axis=axis)
    assert_allclose(found, -np.sort(-cosines[[4, 9]])[:, :5], atol=1e-6)
    assert_allclose(found, cosines[[[4], [9]], ids], atol=1e-6)
    assert set(model.similar(4, axis=axis, among=[1, 4, 6])[0]) == {1, 6}


def test_a_refit_of_ratings_keeps_what_was_learnt_while_that_holds():
    rows, cols, values = triplets(holed((2500, 900), 3, seen=0.03, noise=0.5, offsets=1)[1])
    is_old = np.random.default_rng(0).random(len(rows)) < 0.99
    earlier = rlm.complete((rows[is_old], cols[is_old], values[is_old]))
    again, fresh = (rlm.complete((rows, cols, values), init=x) for x in (earlier, None))
    assert (again.ridge, again.validation_rmse) == (earlier.ridge, earlier.validation_rmse)
    assert again.report.als_steps < fresh.report.als_steps / 3
    assert relative(again.to_dense(), fresh.to_dense()) < 0.01
    other = rlm.complete((rows, cols, 3 * values), init=earlier)
    assert other.validation_rmse == pytest.approx(3 * fresh.validation_rmse, rel=0.05)


def test_the_metrics_are_those_of_their_definitions():
    model, rng, n = fitted("plain"), np.random.default_rng(0), 5
    test = rng.random((80, 30)) < rng.random((80, 1)) ** 2
    scores, tested = rlm.evaluate.ranking(model, test, n), test.any(axis=1)
    values, wanted = every_prediction(model)[tested], test[tested]
    lists = np.argsort(-values)[:, :n]
    hits = np.take_along_axis(wanted, lists, axis=1)
    precisions = [
        sum(row[: x + 1].mean() for x in np.flatnonzero(row)) / min(n, own.sum())
        for row, own in zip(hits, wanted, strict=True)
    ]
    assert scores.ndcg == pytest.approx(ndcg_score(wanted, values, k=n))
    assert scores.recall == pytest.approx(np.mean(hits.sum(axis=1) / wanted.sum(axis=1)))
    assert (scores.precision, scores.map) == pytest.approx((hits.mean(), np.mean(precisions)))
    assert scores.coverage == len(np.unique(lists)) / 30


def test_a_column_that_the_model_lacks_counts_as_missed():
    model = rlm.complete(rlm.Entries(["a", "a"], ["x", "y"], [2, 1]), 1, **PLAIN)
    with pytest.warns(rlm.UnseenIdWarning, match="1 of 2 test entries"):
        scores = rlm.evaluate.ranking(model, rlm.Entries(["a", "a"], ["x", "new"], [1, 1]), 1)
    assert (scores.recall, scores.ndcg) == (0.5, 1)


def test_a_split_keeps_the_lines_and_never_parts_a_repeated_pair():
    rows, cols = (np.tile(x, 2) for x in CLICKS.coords)
    train, test = rlm.evaluate.split((rows, cols), 0.25, seed=3)
    pairs = [set(zip(x.rows, x.cols, strict=True)) for x in (train, test)]
    assert (pairs[0] & pairs[1], len(pairs[1])) == (set(), round(CLICKS.nnz / 4))
    assert (len(train) + len(test), train.shape, test.shape) == (len(rows), (80, 30), (80, 30))
    train, test = rlm.evaluate.split(CLICKS.tocsr(), 0.25, seed=3)
    assert (type(test), set(zip(*test.nonzero(), strict=True))) == (sp.csr_array, pairs[1])
    assert_array_equal((train + test).toarray(), CLICKS.toarray())
