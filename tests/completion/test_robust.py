"""Robust losses: against the planted matrix, and against SciPy on the same cost."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import rlm
from rlm._cli import main
from rlm._lowrank.data.residual_sizes import ResidualSizes
from rlm._lowrank.likelihoods.robust import WIDTHS
from rlm._optimize.monitor import Session
from rlm._runtime.communicator import SERIAL
from rlm.datasets import planted_matrix
from rlm.sklearn import LowRankImputer

PLAIN = {"ridge": 0, "biases": False}
RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}
ERRORS = {
    "normal": lambda rng, count: 10 * rng.standard_normal(count),
    "like the data": lambda rng, count: rng.uniform(-3, 3, count),
    "one code": lambda rng, count: np.full(count, 5.0),
    "a fill value": lambda rng, count: np.full(count, 9.97e36),
}


def spoilt(shape=(300, 200), rank=3, share=0.05, kind="normal", seed=0, oversampling=10, **named):
    planted = planted_matrix(shape, rank, oversampling, seed=seed, **named)
    rng, values = np.random.default_rng(seed + 1), planted.values.copy()
    bad = rng.random(len(values)) < share
    values[bad] = values.std() * ERRORS[kind](rng, bad.sum())
    return planted, (planted.rows, planted.cols, values), bad


def pairs(rows, cols):
    return set(zip(rows.tolist(), cols.tolist(), strict=True))


@pytest.mark.parametrize("share", [0.05, 0.1])
@pytest.mark.parametrize("named", [{"rank": 5, **PLAIN}, {}], ids=["given", "default"])
def test_the_matrix_and_its_outliers_are_found(share, named):
    planted, data, bad = spoilt((2000, 2000), 5, share, oversampling=6)
    model = rlm.complete(data, loss="cauchy", **named)
    found = model.outliers(data)
    assert planted.error(model) < 1e-8
    assert (model.rank, model.report.status) == (5, "exact_fit")
    assert pairs(found.rows, found.cols) == pairs(data[0][bad], data[1][bad])
    assert np.array_equal(found.values, data[2][bad])


def test_a_plain_fit_names_the_option():
    with pytest.warns(rlm.OutlierWarning, match="loss='cauchy'"):
        rlm.complete(spoilt((2000, 2000), 5, oversampling=6)[1])


@pytest.mark.parametrize("named", [{"rank": 3, **PLAIN}, {}], ids=["given", "default"])
@pytest.mark.parametrize(("count", "size"), [(1, 30), (10, 5), (300, 3)])
def test_a_plain_fit_warns_whether_it_follows_gross_errors_or_leaves_them(named, count, size):
    planted = planted_matrix((300, 200), 3, 10, seed=2)
    values, rng = planted.values.copy(), np.random.default_rng(0)
    values[rng.choice(len(values), count, replace=False)] = size * values.std()
    with warnings.catch_warnings(record=True, action="always") as caught:
        rlm.complete((planted.rows, planted.cols, values), **named)
    assert rlm.OutlierWarning in [x.category for x in caught]


@pytest.mark.parametrize("seed", range(3))
def test_uneven_noise_and_a_missing_component_are_no_outliers(seed):
    planted, rng = planted_matrix((400, 300), 3, 15, seed=seed), np.random.default_rng(seed)
    noise = np.exp(rng.standard_normal(400))[planted.rows] * rng.standard_normal(len(planted.rows))
    with warnings.catch_warnings(action="error"):
        rlm.complete(planted.triplets, 2, **PLAIN)
        rlm.complete((planted.rows, planted.cols, planted.values + 0.1 * noise), 3, **PLAIN)


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("kind", ERRORS)
def test_every_loss_withstands_every_kind_of_error(loss, kind):
    planted, data, _ = spoilt(share=0.1, kind=kind)
    assert planted.error(rlm.complete(data, loss=loss)) < 1e-8


@pytest.mark.parametrize(
    ("planting", "named"),
    [
        ({"condition": 1e4}, {"rank": 3, **PLAIN}),
        ({}, {"rank": 7, **PLAIN}),
        ({"rank": 18, "oversampling": 5}, {}),
        ({"share": 0.2}, {"rank": 3}),
        ({"share": 0}, {"starts": 2}),
    ],
)
def test_harder_cases(planting, named):
    planted, data, _ = spoilt(**planting)
    assert planted.error(rlm.complete(data, loss="cauchy", **named)) < 1e-8


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("named", [{"rank": 3, **PLAIN}, {}], ids=["given", "default"])
def test_clean_noisy_data_loses_under_two_percent(loss, named):
    planted = planted_matrix((600, 400), 3, 8, noise=0.3, seed=4)
    model, plain = (rlm.complete(planted.triplets, loss=x, **named) for x in (loss, "linear"))
    assert planted.error(model) < 1.02 * planted.error(plain)
    assert len(model.outliers(planted.triplets)) < 5


def test_noisy_data_with_outliers_is_fitted_nearly_as_if_without():
    planted, data, bad = spoilt((600, 400), noise=0.1)
    model, oracle = rlm.complete(data, loss="cauchy"), rlm.complete(tuple(x[~bad] for x in data))
    assert planted.error(model) < 1.1 * planted.error(oracle)
    assert model.validation_rmse == pytest.approx(oracle.validation_rmse, rel=0.15)
    assert len(model.outliers(data)) == pytest.approx(bad.sum(), rel=0.08)


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_the_cost_is_the_stated_one_and_scipy_cannot_lower_it(loss, ridge):
    _, (rows, cols, values), _ = spoilt((30, 20), 2, oversampling=5, noise=0.1, seed=3)
    weights = np.random.default_rng(0).uniform(1, 9, len(values))
    named = {"ridge": ridge, "biases": False, "loss": loss, "f_scale": 0.8, "weights": weights}
    model = rlm.complete((rows, cols, values), 2, **named)

    def cost(x):
        left, right = x[:60].reshape(30, 2), x[60:].reshape(20, 2)
        squares = weights * (np.sum(left[rows] * right[cols], axis=1) - values) ** 2
        return (0.64 * RHO[loss](squares / 0.64).sum() + ridge * x @ x) / 2

    ours = np.concatenate([(x * np.sqrt(model.s)).ravel() for x in (model.U, model.Vt.T)])
    assert (model.loss, model.f_scale) == (loss, 0.8)
    assert model.report.cost == pytest.approx(cost(ours), rel=1e-11)
    assert optimize.minimize(cost, ours).fun > model.report.cost * (1 - 1e-8)


def test_the_attributes_pose_the_same_problem():
    data = spoilt(noise=0.2)[1]
    model = rlm.complete(data, loss="soft_l1", tol=1e-10)
    names = "rank ridge biases bias_ridge ridge_scaling standardize loss f_scale"
    again = rlm.complete(data, **{name: getattr(model, name) for name in names.split()})
    assert again.report.cost == pytest.approx(model.report.cost, rel=1e-8)
    assert np.allclose(again.to_dense(), model.to_dense(), atol=1e-3)


@given(st.integers(-100, 100), st.sampled_from(list(RHO)))
def test_the_scale_follows_the_units(power, loss):
    planted, (rows, cols, values), _ = spoilt((60, 40), 2, noise=0.05, oversampling=8)
    model = rlm.complete((rows, cols, values * 10.0**power), 2, loss=loss, **PLAIN)
    noise = np.std(planted.values - np.sum(planted.left[rows] * planted.right[cols], axis=1))
    assert 1 < model.f_scale / 10.0**power / WIDTHS[loss] / noise < 1.4


@pytest.mark.parametrize("loss", RHO)
def test_the_widths_give_an_efficiency_of_98_percent(loss):
    def psi(x):
        return optimize.approx_fprime([x], lambda r: RHO[loss]((r[0] / WIDTHS[loss]) ** 2))[0]

    x = np.linspace(-8, 8, 801)
    pulls, density = np.array([psi(r) for r in x]), stats.norm.pdf(x)
    slope, spread = (integrate.trapezoid(pulls * y * density, x) for y in (x, pulls))
    assert slope**2 / spread == pytest.approx(0.98, abs=1e-3)


@given(st.integers(0, 2**32), st.floats(0, 0.8))
def test_the_histogram_gives_the_quantile(seed, fitted):
    rng = np.random.default_rng(seed)
    residuals, weights = rng.standard_t(3, 20_000), rng.uniform(1, 4, 20_000)
    wanted = np.quantile(np.sqrt(weights) * np.abs(residuals), (1 + fitted) / 2) / 0.6745
    assert ResidualSizes(residuals, weights, 20_000, SERIAL, 2).noise(fitted) == pytest.approx(
        wanted, 0.01
    )


def table_with_typos():
    rng = np.random.default_rng(5)
    truth = rng.standard_normal((400, 2)) @ rng.standard_normal((2, 16))
    units, origins = 10.0 ** rng.integers(-3, 5, 16), rng.uniform(5, 50, 16)
    table = (truth + origins + 0.05 * rng.standard_normal(truth.shape)) * units
    typos, gaps = rng.random(truth.shape) < 0.02, rng.random(truth.shape) < 0.1
    table[typos] *= 10
    table[gaps] = np.nan
    return table, lambda filled: np.std((filled / units - origins - truth)[gaps]), typos & ~gaps


def test_a_table_in_mixed_units():
    table, error, typos = table_with_typos()
    frame = pd.DataFrame(table, [f"r{x}" for x in range(400)], [f"c{x}" for x in range(16)])
    model = rlm.complete(frame, loss="cauchy")
    assert error(model.to_dense()) < 0.04
    found, (rows, cols) = model.outliers(frame), np.nonzero(typos)
    assert pairs(found.rows, found.cols) >= pairs(frame.index[rows], frame.columns[cols])
    assert len(found) < 1.3 * typos.sum()
    assert error(LowRankImputer(loss="cauchy").fit_transform(table)) < 0.04


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_folding_in_the_training_rows_gives_them_back(loss, noise):
    data = spoilt(noise=noise)[1]
    model = rlm.complete(data, loss=loss, tol=1e-12)
    again = model.fold_in(data)
    assert np.abs(again.to_dense() - model.to_dense()).max() < 1e-4
    assert len(again.outliers(data)) == len(model.outliers(data))


def test_files_and_pickles_keep_the_loss(tmp_path):
    data = spoilt(noise=0.1)[1]
    model = rlm.complete(data, loss="arctan")
    model.save(tmp_path / "model.rlm")
    for copy in (rlm.load(tmp_path / "model.rlm"), pickle.loads(pickle.dumps(model))):
        assert (copy.loss, copy.f_scale) == ("arctan", model.f_scale)
        assert np.array_equal(copy.outliers(data).values, model.outliers(data).values)
    assert "arctan loss" in repr(model)


@pytest.mark.parametrize("named", [{"rank": 3, **PLAIN}, {}], ids=["given", "default"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_run_that_is_stopped_again_and_again_gets_there(tmp_path, monkeypatch, named, noise):
    planted, data, _ = spoilt(noise=noise)
    whole = rlm.complete(data, loss="cauchy", **named)
    check, looks = Session.check, []

    def impatient(session):
        looks.append(None)
        if len(looks) > 5 + 2 * runs:
            session.interrupt()
        check(session)

    monkeypatch.setattr(Session, "check", impatient)
    for runs in range(1, 30):  # noqa: B007
        looks.clear()
        with warnings.catch_warnings(action="ignore", category=rlm.ConvergenceWarning):
            model = rlm.complete(data, loss="cauchy", checkpoint=tmp_path / "run.rlm", **named)
        if model.report.converged:
            break
    assert model.report.converged
    assert runs > 1
    assert planted.error(model) < 1.02 * planted.error(whole) + 1e-8
    assert rlm.load(tmp_path / "run.rlm").f_scale == model.f_scale
    again = rlm.complete(data, loss="cauchy", checkpoint=tmp_path / "run.rlm", **named)
    assert again.f_scale == model.f_scale
    assert planted.error(again) == pytest.approx(planted.error(model), rel=0.01, abs=1e-8)
    with pytest.raises(ValueError, match="loss = cauchy"):
        rlm.complete(data, checkpoint=tmp_path / "run.rlm", **named)


def test_a_line_of_nothing_but_errors_gets_a_warning():
    _, (rows, cols, values), _ = spoilt()
    values[rows == 7] = 5 * np.random.default_rng(0).standard_normal(np.sum(rows == 7))
    with warnings.catch_warnings(record=True, action="always") as caught:
        rlm.complete((rows, cols, values), 3, loss="cauchy", **PLAIN)
    assert any("disowns so many of the entries in 1 row " in str(x.message) for x in caught)


def test_outliers_of_other_data():
    planted, data, bad = spoilt(noise=0.05)
    model = rlm.complete(planted.triplets)
    assert len(model.outliers(data)) == pytest.approx(bad.sum(), rel=0.1)
    model = rlm.complete(rlm.Entries(*data), loss="huber")
    with pytest.warns(rlm.UnseenIdWarning, match="1 of 2 entries"):
        found = model.outliers(([0, 999], [0, 0], [50.0, 50.0]))
    assert (found.rows.tolist(), found.values.tolist()) == ([0], [50.0])


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"loss": "l1"}, "loss must be"),
        ({"loss": np.log1p}, "loss must be"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be"),
        ({"loss": "huber", "f_scale": "big"}, "'auto' or a number"),
        ({"loss": "huber", "rank": 1, "method": "rtr"}, "leave out loss"),
    ],
)
def test_bad_arguments(named, words):
    with pytest.raises(ValueError, match=words):
        rlm.complete(np.eye(3), **named)


def test_the_command(tmp_path, capsys):
    planted, (rows, cols, values), bad = spoilt()
    frame = pd.DataFrame({"user": [f"u{x}" for x in rows], "item": cols, "rating": values})
    frame.to_csv(tmp_path / "in.csv", index=False)
    words = ["complete", tmp_path / "in.csv", "--loss", "huber", "--json"]
    assert main([*map(str, words), "--outliers", str(tmp_path / "odd.csv")]) == 0
    assert json.loads(capsys.readouterr().out)["loss"] == "huber"
    found = pd.read_csv(tmp_path / "odd.csv").merge(
        frame.assign(truth=planted.values)[bad],
        left_on=["row", "column"],
        right_on=["user", "item"],
        how="outer",
    )
    assert np.allclose(found["value"], found["rating"])
    assert np.allclose(found["fitted"], found["truth"])


def narrow_table(columns, kind, seed):
    """The table, its outliers, and the error in its gaps."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((300, 2)) @ rng.standard_normal((2, columns))
    units = 10 ** rng.uniform(-1, 2, columns)
    table = (truth + 10 + 0.1 * rng.standard_normal(truth.shape)) * units
    share = {"none": 0, "one column": 0.35 * (np.arange(columns) == 1)}.get(kind, 0.03)
    bad, gaps = rng.random(truth.shape) < share, rng.random(truth.shape) < 0.1
    table[bad] = 10 * table[bad] if kind == "typos" else -9999
    table[gaps] = np.nan
    return table, bad & ~gaps, lambda m: np.std((m.to_dense() / units - 10 - truth)[gaps])


@pytest.mark.parametrize("columns", [8, 12, 80])
@pytest.mark.parametrize("kind", ["none", "a code", "typos", "one column"])
@pytest.mark.usefixtures("diagonal_form")
def test_spare_components_do_not_follow_gross_errors(columns, kind):
    table, bad, error = narrow_table(columns, kind, columns)
    model, oracle = rlm.complete(table, loss="cauchy"), rlm.complete(np.where(bad, np.nan, table))
    assert error(model) < 1.1 * error(oracle)
    assert error(model.fold_in(table)) < 1.1 * error(oracle)
    found = model.outliers(table)
    assert pairs(found.rows, found.cols) >= pairs(*np.nonzero(bad))
    assert len(found) <= bad.sum() + 10


@pytest.mark.parametrize("f_scale", ["auto", 0.2])
@pytest.mark.usefixtures("diagonal_form")
def test_a_convex_loss_that_would_follow_them_says_so(f_scale):
    table, bad, error = narrow_table(8, "a code", 0)
    with pytest.warns(rlm.UnderdeterminedWarning, match="the other entries alone"):
        model = rlm.complete(table, loss="huber", f_scale=f_scale, starts=2)
    assert error(model) < 1.1 * error(rlm.complete(np.where(bad, np.nan, table)))
    assert (model.report.converged, model.report.starts) == (True, 2)


def test_a_real_table_with_a_code_for_missing(data):
    frame = pd.read_csv(data / "tables" / "auto.csv").select_dtypes("number")
    rng = np.random.default_rng(0)
    gaps, bad = rng.random(frame.shape) < 0.1, rng.random(frame.shape) < 0.01
    robust = rlm.complete(frame.mask(bad, -999).mask(gaps), loss="cauchy")
    oracle = rlm.complete(frame.mask(bad | gaps))
    ours, least = (
        ((x.to_dense() - frame) / frame.std()).values[gaps].std() for x in (robust, oracle)
    )
    assert ours < 1.05 * least


def test_the_largest_float_as_a_code(tmp_path):
    table, bad, error = narrow_table(12, "a code", 0)
    table[bad] = np.finfo(float).max
    model = rlm.complete(table, loss="cauchy")
    model.save(tmp_path / "model.rlm")
    assert error(model.fold_in(table)) < 0.1
    assert len(rlm.load(tmp_path / "model.rlm").outliers(table)) == len(model.outliers(table))


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("sizes", ["one large", "log-normal"])
def test_lines_far_larger_than_the_others(side, sizes):
    planted, (rows, cols, values), bad = spoilt()
    scales = np.exp(np.random.default_rng(0).standard_normal(planted.shape[side]))
    scales = scales if sizes == "log-normal" else np.where(scales == scales[7], 100, 1)
    values[~bad] *= scales[(rows, cols)[side][~bad]]
    truth = planted.left @ planted.right.T * np.expand_dims(scales, 1 - side)
    model = rlm.complete((rows, cols, values), loss="cauchy")
    assert np.allclose(model.to_dense(), truth, atol=1e-6)
