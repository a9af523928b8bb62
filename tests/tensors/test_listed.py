"""`rlm.cp` on listed cells, and with a ridge or a rank that it chooses."""

import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import rlm
from rlm._tensors.algebra import condition
from rlm.datasets import planted_tensor

STORED = Path(__file__).parents[1] / "files"


def cells_of(tensor):
    indices = np.nonzero(~np.isnan(tensor))
    return (*indices, tensor[indices])


def sampled(shape, rank, count, seed=0):
    """Cells of a tensor that is never formed, and a function that gives its values anywhere."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((x, rank)) for x in shape]

    def truth(*indices):
        return np.prod([a[at] for a, at in zip(factors, indices, strict=True)], axis=0).sum(axis=-1)

    indices = np.unravel_index(np.unique(rng.integers(np.prod(shape), size=count)), shape)
    return (*indices, truth(*indices)), truth


def ratings(seed=0):
    """Users, films and months, where most films are seldom rated. Also the values without noise."""
    rng = np.random.default_rng(seed)
    shape = (150, 400, 12)
    films = (400 * rng.random(6000) ** 3).astype(int)
    flat = np.ravel_multi_index(
        (rng.integers(150, size=6000), films, rng.integers(12, size=6000)), shape
    )
    i, j, k = np.unravel_index(rng.permutation(np.unique(flat)), shape)
    truth = 3.5 + 0.4 * rng.standard_normal(150)[i] + 0.4 * rng.standard_normal(400)[j]
    return (i, j, k, truth + 0.7 * rng.standard_normal(len(i))), truth


@pytest.mark.parametrize("seed", range(4))
def test_one_cell_in_a_hundred_is_enough(seed):
    planted = planted_tensor((100, 100, 100), 3, missing=0.99, seed=seed)
    assert planted.error(rlm.cp(cells_of(planted.tensor), 3, shape=(100, 100, 100))) < 1e-8


def test_a_mostly_masked_array_with_noise():
    planted = planted_tensor((100, 100, 100), 3, noise=0.01, missing=0.99)
    result = rlm.cp(planted.tensor, 3)
    assert result.report.converged
    assert planted.error(result) < 0.005
    assert np.array_equal(result.weights, rlm.cp(cells_of(planted.tensor), 3).weights)


@pytest.mark.parametrize(("shape", "count"), [((20, 25, 15, 20), 8000), ((8, 9, 7, 8, 9), 4000)])
def test_higher_orders(shape, count):
    cells, truth = sampled(shape, 2, count)
    anywhere = [np.random.default_rng(1).integers(x, size=100) for x in shape]
    np.testing.assert_allclose(rlm.cp(cells, 2).predict(*anywhere), truth(*anywhere), atol=1e-7)


@pytest.mark.slow
def test_the_tensor_is_never_formed():
    cells, truth = sampled((1000, 1000, 1000), 2, 600_000)
    rlm.cp(*sampled((30, 30, 30), 1, 2000)[:1], 1)  # for the imports
    tracemalloc.start()
    result = rlm.cp(cells, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * len(cells[0])
    assert result.predict(999, 0, 5) == pytest.approx(truth(999, 0, 5))
    assert "condition" not in repr(result)


def test_every_form_of_a_list_gives_one_answer_and_stays_unchanged():
    cells, _ = sampled((30, 20, 40), 2, 2000)
    *indices, values = cells
    order = np.random.default_rng(0).permutation(len(values))
    forms = [
        tuple(x[order] for x in cells),
        tuple(x.tolist() for x in cells),
        (*(x.astype(np.uint8) for x in indices), values.astype(">f8")),
        (*np.column_stack(indices).astype(np.int32).T, values),
    ]
    if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
        forms.append(scipy.sparse.coo_array((values, indices)))
    for part in cells:
        part.flags.writeable = False
    wanted = rlm.cp(cells, 2).weights
    for form in forms:
        assert np.array_equal(rlm.cp(form, 2).weights, wanted)


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e200])
def test_the_choices_do_not_depend_on_the_units(scale):
    *indices, values = cells_of(planted_tensor((15, 12, 10), 2, noise=0.1, missing=0.5).tensor)
    plain = rlm.cp((*indices, values), "auto", ridge="auto")
    scaled = rlm.cp((*indices, values * scale), "auto", ridge="auto")
    assert scaled.rank == plain.rank == 2
    assert scaled.ridge == pytest.approx(plain.ridge * scale ** (4 / 3), rel=0.02, abs=0)
    np.testing.assert_allclose(scaled.weights / scale, plain.weights, rtol=1e-3)


@pytest.mark.parametrize("method", ["rlm-paper", "rgn", "rgn-hr"])
def test_the_rivals_take_listed_cells(method):
    planted = planted_tensor((25, 25, 25), 1, missing=0.9)
    assert planted.error(rlm.cp(cells_of(planted.tensor), 1, method=method)) < 1e-8


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_non_negative_factors(ridge):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr", *(rng.random((25, 2)) ** 3 for _ in range(3)))
    holed = np.where(rng.random(tensor.shape) < 0.1, tensor, np.nan)
    result = rlm.cp(holed, 2, ridge=ridge / 100, non_negative=True)
    assert min(x.min() for x in result.factors) >= 0
    np.testing.assert_allclose(result.to_dense(), tensor, atol=1e-7 + ridge)


def test_a_ridge_is_minimised_as_it_is_stated():
    *indices, values = cells = cells_of(planted_tensor((9, 8, 7), 2, noise=0.2, missing=0.4).tensor)
    result = rlm.cp(cells, 2, ridge=0.003, tol=1e-12)

    def residual(flat):
        factors = np.split(flat.reshape(-1, 2), [9, 17])
        fitted = np.prod([a[at] for a, at in zip(factors, indices, strict=True)], axis=0).sum(
            axis=1
        )
        apart = [(a - a.mean(axis=0)).ravel() for a in factors]
        levels = [
            a[at].mean(axis=0) * np.sqrt(10 * len(a) / (len(a) + 10))
            for a, at in zip(factors, indices, strict=True)
        ]
        penalty = np.concatenate(apart + levels)
        return np.concatenate([fitted - values, np.sqrt(0.003) * penalty])

    start = np.vstack(result.factors) * result.weights ** (1 / 3)
    peer = scipy.optimize.least_squares(residual, start.ravel(), ftol=1e-14, xtol=1e-14, gtol=1e-14)
    assert result.report.cost == pytest.approx(peer.cost, rel=1e-9)
    misfit = np.sum((result.predict(*indices) - values) ** 2)
    assert result.explained == pytest.approx(1 - misfit / (values @ values))


def test_a_ridge_makes_spare_terms_vanish_and_a_huge_one_is_reported():
    planted = planted_tensor((15, 12, 10), 2, noise=0.1, missing=0.5)
    assert np.count_nonzero(rlm.cp(planted.tensor, 5, ridge=0.01).weights) == 2
    with pytest.warns(rlm.UnderdeterminedWarning, match="outweighs the ridge"):
        assert not rlm.cp(planted.tensor, 2, ridge=1e6).weights.any()


@pytest.mark.parametrize(("rank", "ridge"), [(3, "auto"), (7, "auto"), (4, 0)])
def test_the_rank_is_found_and_the_error_foretold(rank, ridge):
    whole = planted_tensor((30, 25, 20), rank, noise=0.2, seed=rank).tensor
    hidden = np.random.default_rng(0).random(whole.shape) < 0.7
    result = rlm.cp(np.where(hidden, np.nan, whole), "auto", ridge=ridge)
    assert result.rank == rank
    error = np.sqrt(np.mean((result.to_dense() - whole)[hidden] ** 2))
    assert result.validation_rmse == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_tensor_of_alike_terms_gets_no_needless_one(seed):
    rng = np.random.default_rng(seed)
    tensor = np.einsum("ir,jr,kr", *(rng.random((x, 3)) for x in (12, 10, 8)))
    assert rlm.cp(tensor, "auto").rank == 3


def test_exact_data_gets_no_ridge():
    planted = planted_tensor((30, 25, 20), 4, missing=0.8)
    result = rlm.cp(planted.tensor, "auto", ridge="auto")
    assert (result.rank, result.ridge) == (4, 0)
    assert planted.error(result) < 1e-8


@pytest.mark.parametrize("rank", [1, "auto"])
def test_films_with_few_ratings_are_predicted_near_the_mean(rank):
    cells, truth = ratings()
    with pytest.warns(rlm.UnderdeterminedWarning, match="slices? with no cell"):
        result = rlm.cp(tuple(x[1000:] for x in cells), rank, ridge="auto", shape=(150, 400, 12))
    errors = result.predict(*(x[:1000] for x in cells[:3])) - truth[:1000]
    assert np.sqrt(np.mean(errors**2)) < 0.5 * truth.std()


@pytest.mark.parametrize("offset", [3, 1013])
def test_slices_with_one_cell_or_none_are_not_drawn_to_zero(offset):
    rng = np.random.default_rng(0)
    i, j, k = np.nonzero(rng.random((40, 30, 12)) < 0.2)
    values = (
        offset + rng.normal(0, 0.5, 40)[i] + rng.normal(0, 0.5, 30)[j] + rng.normal(0, 0.3, len(i))
    )
    kept = (i < 20) | np.r_[True, np.diff(i) > 0]
    result = rlm.cp((i[kept], j[kept], k[kept], values[kept]), 2, ridge="auto")
    errors = result.predict(i[~kept], j[~kept], k[~kept]) - values[~kept]
    assert np.sqrt(np.mean(errors**2)) < 0.8 * values[~kept].std()


def test_a_fit_that_predicts_no_better_than_the_mean_is_reported():
    noise = np.random.default_rng(0).standard_normal((10, 9, 8))
    with warnings.catch_warnings(record=True, action="always") as caught:
        rlm.cp(5 + noise, "auto", ridge="auto")
    assert "predicts next to nothing" in str(caught[0].message)


@pytest.mark.slow
def test_hangzhou_with_nine_cells_in_ten_hidden(data):
    counts = np.load(data / "panels" / "hangzhou.npz")["counts"].astype(float)
    hidden = np.random.default_rng(0).random(counts.shape) < 0.9
    tensor = np.where(hidden | (counts == 0), np.nan, counts)

    def error(result):
        return np.sqrt(np.mean((result.to_dense() - counts)[hidden & (counts > 0)] ** 2))

    chosen = rlm.cp(tensor, "auto", ridge="auto")
    grid = [rlm.cp(tensor, 25, ridge=x) for x in (500, 1000, 2000)]
    assert error(chosen) < 1.03 * min(map(error, grid))


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_limit_on_the_time_leaves_a_result(rank):
    cells, _ = sampled((40, 40, 40), 3, 4000)
    with pytest.warns(rlm.ConvergenceWarning, match="limit of"):
        result = rlm.cp(cells, rank, max_time=1e-9)
    assert result.report.status == "max_time"
    assert result.validation_rmse is None
    assert np.isfinite(result.predict(*cells[:3])).all()


def test_too_few_cells_in_a_slice_and_separate_blocks_are_reported():
    (i, j, k, values), _ = sampled((40, 40, 40), 1, 8000)
    kept = (i < 20) == (k < 20)
    with pytest.warns(rlm.UnderdeterminedWarning, match="mode 1 has 1 slice.*0 and 2.* 2 discon"):
        rlm.cp((i[kept], j[kept], k[kept], values[kept]), 1, shape=(40, 41, 40))


def test_the_condition_number_of_a_list_is_that_of_its_mask(monkeypatch):
    tensor = planted_tensor((14, 12, 13), 2, missing=0.88).tensor
    result = rlm.cp(cells_of(tensor), 2)
    wanted = condition.masked_condition_number(result.factors, ~np.isnan(tensor))
    monkeypatch.setattr(condition, "SMALL_TENSOR", 0)
    assert result.condition_number == pytest.approx(wanted, rel=1e-2)


@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_core_consistency_is_that_of_a_dense_regression(missing):
    tensor = planted_tensor((9, 8, 7), 3, noise=0.2, missing=missing, seed=2).tensor
    result = rlm.cp(tensor, 3)
    first, second, third = (x * result.weights ** (1 / 3) for x in result.factors)
    seen = ~np.isnan(tensor.ravel())
    design = np.kron(np.kron(first, second), third)[seen]
    core = np.linalg.lstsq(design, tensor.ravel()[seen], rcond=None)[0]
    wanted = 100 * (1 - np.sum((core - (np.arange(27) % 13 == 0)) ** 2) / 3)
    assert wanted < 99.99
    assert result.core_consistency(tensor) == pytest.approx(wanted)
    assert result.core_consistency(cells_of(tensor)) == pytest.approx(wanted)


def test_the_core_consistency_finds_three_amino_acids(data):
    tensor = np.load(data / "tensors" / "amino.npy")
    with warnings.catch_warnings(action="ignore"):
        three, five = (rlm.cp(tensor, x) for x in (3, 5))
    assert three.core_consistency(tensor) > 99
    assert five.core_consistency(tensor) < 50
    assert three.explained == pytest.approx(1 - 1445109.8 / np.sum(tensor**2))


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.02])
def test_a_fitted_slice_folds_in_to_its_own_scores(ridge, non_negative):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr", *(rng.random((x, 2)) ** 2 for x in (8, 12, 10)))
    tensor += 0.02 * rng.standard_normal(tensor.shape)
    tensor[rng.random(tensor.shape) < 0.5] = np.nan
    result = rlm.cp(tensor, 2, ridge=ridge, non_negative=non_negative, tol=1e-12)
    for slices in (tensor[:, :3], cells_of(tensor[:, :3])):
        folded = result.fold_in(slices, mode=1)
        np.testing.assert_allclose(folded.to_dense(), result.to_dense()[:, :3], atol=1e-4 + ridge)


def test_predictions_broadcast_and_are_checked():
    result = rlm.cp(planted_tensor((5, 4, 3), 2).tensor, 2)
    np.testing.assert_allclose(result.predict(*np.ogrid[:5, :4, :3]), result.to_dense())
    assert isinstance(result.predict(1, 2, 0), float)
    assert result.predict([], [], []).shape == (0,)
    for indices, words in [
        ((5, 0, 0), "out of range"),
        ((0, -1, 0), "negative"),
        (([0, 1], [0, 1, 2], 0), "do not match"),
    ]:
        with pytest.raises(ValueError, match=words):
            result.predict(*indices)
    with pytest.raises(TypeError, match="3 arguments"):
        result.predict(0, 0)


@pytest.fixture
def frame():
    pandas = pytest.importorskip("pandas")
    (i, j, k, values), _ = sampled((12, 10, 14), 2, 900)
    months = pandas.period_range("2024-01", periods=14, freq="M")
    users = np.array([f"user {x}" for x in range(12)])
    return pandas.DataFrame(
        {"user": users[i], "film": 1000 * j, "month": months[k], "rating": values}
    )


def test_a_frame_is_predicted_by_its_ids_and_they_are_saved(frame, tmp_path):
    result = rlm.cp(frame, 2)
    result.save(tmp_path / "saved")
    by_index = rlm.cp(frame.set_index(["user", "film", "month"])["rating"], 2)
    for other in (
        result,
        by_index,
        rlm.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(result)),
    ):
        np.testing.assert_allclose(
            other.predict(frame.user, frame.film, frame.month), frame.rating, atol=1e-7
        )
        assert other.ids[1].tolist() == list(range(0, 10_000, 1000))
    assert result.core_consistency(
        frame[["film", "month", "user", "rating"]][::-1]
    ) == pytest.approx(100)
    with pytest.warns(rlm.UnseenIdWarning, match="1 of 2 cells"):
        unseen = result.predict(["user 0", "nobody"], 0, frame.month[0])[1]
    assert unseen == pytest.approx(result.predict(result.ids[0], 0, frame.month[0]).mean())
    new = frame[frame.user == "user 3"].assign(user="new")[["month", "user", "film", "rating"]]
    np.testing.assert_allclose(
        result.fold_in(new).predict("new", new.film, new.month), new.rating, atol=1e-7
    )


def test_a_frame_whose_values_are_not_last_is_refused(frame):
    with pytest.raises(ValueError, match="seem to be in 'rating'"):
        rlm.cp(frame.assign(timestamp=7), 2)


def test_results_of_format_version_2_still_open():
    for result in (
        rlm.load(STORED / "cp-v2.rlm"),
        pickle.loads((STORED / "cp-v2.pickle").read_bytes()),
    ):
        assert result.ids[0].tolist() == list("abcdef")
        assert result.predict("c", 20, 1) == pytest.approx(3 * 2 * 2, rel=0.02)
        assert result.ridge > 0
        assert 0 < result.validation_rmse < 0.5
        assert result.explained > 0.99
        assert result.condition_number > 1


@given(
    st.lists(st.integers(1, 9), min_size=3, max_size=4).map(tuple),
    st.sampled_from([1, 3, "auto"]),
    st.sampled_from([0, 0.1, "auto"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_small_list_gets_a_well_formed_answer(shape, rank, ridge, non_negative, seed):
    rng = np.random.default_rng(seed)
    shape = (25, *shape[1:])
    indices = np.unravel_index(rng.permutation(np.prod(shape))[:24], shape)
    cells = (*indices, rng.integers(-1, 3, 24))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = rlm.cp(
            cells, rank, ridge=ridge, non_negative=non_negative, shape=shape, max_iter=5
        )
    assert result.shape == shape
    assert rank in ("auto", result.rank)
    assert np.isfinite(result.to_dense()).all()
    np.testing.assert_allclose([np.linalg.norm(x, axis=0) for x in result.factors], 1)


@pytest.mark.parametrize(
    ("data", "named", "words"),
    [
        (([0, 1], [0, 1], [1.0, 2]), {}, "rlm.complete"),
        (([0, 1], [0, 1], [0], [1.0, 2]), {}, "equally long"),
        (([0, 0], [1, 1], [2, 2], [1.0, 2]), {}, r"\(0, 1, 2\) is listed twice"),
        (([0, 1], [0, 1], [0, 1], [1.0, np.nan]), {}, r"at \(1, 1, 1\) is nan"),
        (([0, 1], [0, -1], [0, 1], [1.0, 2]), {}, "negative"),
        (([0, 1], [0, 1.5], [0, 1], [1.0, 2]), {}, "integer positions"),
        (([0, 1], [0, 2], [0, 1], [1.0, 2]), {"shape": (2, 2, 2)}, "out of range"),
        (([0, 1], [0, 1], [0, 1], [1.0, 2]), {"shape": (2, 2)}, "3 sides"),
        (([0, 1], [0, 1], [0, 1], [1.0, 2]), {"mask": True}, "mask is for an array"),
        (([0, 1], [0, 1], [0, 1], [1.0, 2]), {"ridge": "auto"}, "20 observed cells"),
        (([0, 1], [0, 10**12], [0, 1], [1.0, 2]), {}, "without gaps"),
        (([], [], [], []), {}, "no cell"),
        (np.ones((2, 2, 2)), {"shape": (2, 2, 3)}, "data's own"),
        (np.ones((2, 2, 2)), {"ridge": -1}, "0 or more"),
        (np.ones((2, 2, 2)), {"ridge": "best"}, "'auto' or a number"),
        (np.ones((2, 2, 2)), {"ridge": 1, "method": "rgn"}, "takes no ridge"),
    ],
)
def test_bad_input(data, named, words):
    with pytest.raises((ValueError, TypeError), match=words):
        rlm.cp(data, 1, **named)
