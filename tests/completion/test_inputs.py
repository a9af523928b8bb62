"""Input that must work, and input that must be refused by name."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import PLAIN, QUIET, holed, relative, triplets

import rlm
from rlm.datasets import planted_matrix

TRUTH, TABLE = holed((30, 20), 2, seen=0.7)
ROWS, COLS, VALUES = triplets(TABLE)
COO = sp.coo_array((VALUES, (ROWS, COLS)))


def read_only(array):
    array = np.repeat(array, 2)[::2]
    array.flags.writeable = False
    return array


def with_int64(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray(TABLE),
        TABLE.tolist(),
        np.ma.array(np.nan_to_num(TABLE, nan=np.inf), mask=np.isnan(TABLE)),
        *(COO.asformat(x) for x in ("coo", "csr", "csc", "lil", "dok")),
        sp.csr_matrix(COO),
        with_int64(COO.tocsr()),
        tuple(read_only(x) for x in (ROWS, COLS, VALUES)),
        (ROWS.astype(np.uint8), COLS.astype(">i4"), VALUES.astype(">f8")),
        (ROWS.tolist(), COLS.tolist(), VALUES.tolist()),
        rlm.Entries(ROWS * 10, COLS - 5, VALUES),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_form_gives_the_matrix(form):
    contents = form.data if sp.issparse(form) and form.format != "dok" else form
    before = pickle.dumps(contents)
    assert relative(rlm.complete(form, 2, **PLAIN).to_dense(), TRUTH) < 1e-8
    assert pickle.dumps(contents) == before


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.float32])
def test_narrow_values(dtype):
    table = np.outer([1, 2, 3, 4], [1, 5, 7])
    assert relative(rlm.complete(table.astype(dtype), 1, **PLAIN).to_dense(), table) < 1e-9


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_stored_zeros_are_observed(form):
    dense = np.ones((3, 3))
    dense[1, 1] = 0
    stored = sp.coo_array((dense.ravel(), np.divmod(np.arange(9), 3))).asformat(form)
    U, s, Vt = np.linalg.svd(dense)
    np.testing.assert_allclose(
        rlm.complete(stored, 1, **PLAIN).to_dense(), s[0] * np.outer(U[:, 0], Vt[0]), atol=1e-6
    )


@pytest.mark.parametrize(
    "wrap", [lambda *x: x, rlm.Entries, lambda i, j, v: sp.coo_array((v, (i, j)))]
)
@pytest.mark.parametrize("posed", [PLAIN, {}, {"ridge": 1e-9}])
def test_a_repeated_pair_is_never_summed(wrap, posed):
    data = wrap([0, 0, 1, 1, 0], [1, 0, 0, 1, 1], [2.0, 1, 1, 5, 4])
    with pytest.raises(ValueError, match=r"\(0, 1\) is repeated"):
        rlm.complete(data, 2, **posed)
    for policy, value in (("mean", 3), ("last", 4)):
        assert rlm.complete(data, 2, duplicates=policy, **posed).predict(0, 1) == pytest.approx(
            value
        )


@pytest.mark.parametrize("posed", [{"rank": 2, **PLAIN}, {}, {"rank": 2, "method": "rlm-paper"}])
def test_empty_lines_keep_the_shape(posed):
    _, table = holed((6, 4), 1, seen=1)
    table[2], table[:, 1] = np.nan, np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="1 row and 1 column"):
        dense = rlm.complete(table, **posed).to_dense()
    assert dense.shape == (6, 4)
    assert np.isfinite(dense).all()


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("value", [0.0, 7.0, 1e-200, 1e200])
@pytest.mark.parametrize("posed", [{"rank": 3, **PLAIN}, {}, {"biases": True}])
def test_a_constant_matrix(value, posed):
    model = rlm.complete(np.where(np.isnan(TABLE), np.nan, value), **posed)
    assert model.report.converged
    np.testing.assert_allclose(model.to_dense(), value, rtol=1e-8)
    np.testing.assert_allclose(model.U.T @ model.U, np.eye(model.rank), atol=1e-12)


def test_rank_one_at_full_rank():
    truth, _ = holed((6, 5), 1)
    model = rlm.complete(truth, 5, **PLAIN)
    assert relative(model.to_dense(), truth) < 1e-9
    assert np.count_nonzero(model.s) == 1


@pytest.mark.parametrize("method", ["rlm", "rlm-paper"])
def test_a_start_that_is_the_solution(method):
    U, s, Vt = np.linalg.svd(TRUTH)
    report = rlm.complete(TABLE, 2, init=(U[:, :2], s[:2], Vt[:2]), method=method, **PLAIN).report
    assert report.converged
    assert report.iterations == 0


def test_weights_of_zero_hide_entries():
    weights = np.where(np.isnan(TABLE), 0, 1e-9)
    spoilt = np.nan_to_num(TABLE, nan=1e9)
    assert relative(rlm.complete(spoilt, 2, weights=weights, **PLAIN).to_dense(), TRUTH) < 1e-8
    by_columns = sp.csc_array((1.0 + ROWS, (ROWS, COLS)))
    costs = [
        rlm.complete(x, 1, weights=w, **PLAIN).report.cost
        for x, w in [(COO, by_columns), ((ROWS, COLS, VALUES), 1.0 + ROWS)]
    ]
    assert costs[0] == costs[1]


@pytest.mark.filterwarnings(QUIET)
def test_a_huge_shape_is_never_formed():
    rows, cols = 99_999 - 3000 * ROWS, 99_999 - 5000 * COLS
    model = rlm.complete((rows.astype(np.int32), cols.astype(np.int32), VALUES), 2, **PLAIN)
    assert model.shape == (100_000, 100_000)
    np.testing.assert_allclose(model.predict(rows, cols), VALUES, atol=1e-8)
    wide = rlm.complete((rows, cols, VALUES), 2, shape=(3_000_000, 3_000_000), **PLAIN)
    with pytest.raises(ValueError, match=r"72,000\.0 GB"):
        wide.to_dense()


def fit_noisy(threads=2):
    planted = planted_matrix((2000, 1000), 5, 6.7, noise=0.1)
    return rlm.complete(planted.triplets, 5, threads=threads, **PLAIN).to_dense()


def test_the_answer_repeats():
    first = fit_noisy()
    with ThreadPoolExecutor(2) as pool:
        assert all(np.array_equal(x, first) for x in pool.map(fit_noisy, [2] * 4))
    assert relative(fit_noisy(threads=1), first) < 1e-9


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_solve():
    first = fit_noisy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_allclose(fit_noisy(), first, atol=1e-8), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")
@given(st.integers(1, 9), st.integers(1, 9), st.floats(0.1, 1), st.integers(0, 10**6), st.data())
def test_any_small_table_gets_a_finite_model(m, n, seen, seed, data):
    rng = np.random.default_rng(seed)
    table = np.where(rng.random((m, n)) < seen, rng.integers(-2, 3, (m, n)), np.nan)
    table[0, 0] = 1
    model = rlm.complete(
        table,
        data.draw(st.just("auto") | st.integers(1, min(m, n))),
        ridge=data.draw(st.sampled_from(["auto", 0, 0.5])),
        biases=data.draw(st.sampled_from(["auto", False, True])),
    )
    assert np.isfinite(model.to_dense()).all()
    assert np.isfinite(model.fold_in(table).to_dense()).all()


@pytest.mark.parametrize(
    ("data", "arguments", "cause"),
    [
        (np.array([[1, np.inf], [1, 1]]), {}, "infinite.*row 0, column 1"),
        (([0, 1], [0, 1], [1, np.nan]), {}, "NaN.*row 1"),
        (([0, -1], [0, 1], [1, 1]), {}, "negative index"),
        (([0, 5], [0, 1], [1, 1]), {"shape": (3, 3)}, "5, out of range"),
        (([0.5, 1], [0, 1], [1, 1]), {}, "integer positions"),
        ((["a", "b"], [0, 1], [1, 1]), {}, "rlm.Entries"),
        (([0, 1], [0], [1, 1]), {}, "lengths"),
        (np.ones((6, 5)), {"rank": 8}, "at most 5"),
        (TABLE, {"rank": 0}, "at least 1"),
        (TABLE, {"rank": 2.5}, "integer"),
        (TABLE, {"ridge": -1}, "ridge"),
        (TABLE, {"ridge": "big"}, "'auto' or a number"),
        (TABLE, {"weights": -np.ones((30, 20))}, "negative"),
        (TABLE, {"weights": np.ones(3)}, "shape"),
        (TABLE * 1j, {}, "complex"),
        (np.array([["a", "b"]]), {}, "text"),
        (np.ones(3), {}, "two-dimensional"),
        ("ratings.csv", {}, "rlm.read"),
        (np.full((2, 2), np.nan), {}, "no observed entries"),
        (([], [], []), {}, "no observed entries"),
        (COO.tobsr(), {}, "BSR.*pads"),
        (([0, 10**12], [0, 10**12], [1, 1]), {}, "GB of memory"),
        (([0, 10**6], [0, 10**6], [1, 1]), {"rank": 10**6}, "GB of memory"),
        (TABLE, {"init": (np.ones((3, 2)), np.ones(2), np.ones((2, 20)))}, "init must have"),
        (TABLE, {"method": "als"}, "method must be one of"),
        (TABLE, {"method": "rlm-paper", "rank": "auto"}, "cannot choose the rank"),
        (TABLE, {"method": "rlm-paper", "biases": True}, "leave out biases"),
        (TABLE, {"options": {"gamma": 1}}, "unknown option 'gamma'"),
        (TABLE, {"starts": 0}, "starts"),
        (TABLE, {"threads": 0}, "threads"),
        (TABLE, {"seed": "x"}, "seed"),
    ],
)
def test_bad_input_is_named(data, arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rlm.complete(data, **({"rank": 1} | arguments))
