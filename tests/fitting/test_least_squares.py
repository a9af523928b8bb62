import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import rlm
from rlm import manifolds as m

FORMS = {"dense": lambda J: J.toarray(), "sparse": lambda J: J, "operator": aslinearoperator}
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(40)


def decay(p, y=Y):
    return p[0] * np.exp(-p[1] * T) + p[2] - y


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)])


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def broyden(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x + 1 - padded[:-2] - 2 * padded[2:]


def broyden_jacobian(x):
    ones = np.ones(len(x) - 1)
    return sparse.diags_array([-ones, 3 - 4 * x, -2 * ones], offsets=[-1, 0, 1]).tocsr()


@pytest.mark.parametrize(
    ("fun", "start", "root"),
    [
        (lambda x: x - 3, 1e-9, 3),
        (lambda x: x - 3, 0, 3),
        (lambda x: 1e-6 * (x - 3), 1, 3),
        (lambda x: 1e-200 * (x - 3), 1, 3),
        (lambda x: 1e200 * (x - 3), 1, 3),
        (lambda x: x - 4e-13, 9e-13, 4e-13),
        (lambda x: x - 4e13, 1, 4e13),
        (lambda x: np.log(x) + 9, 50, np.exp(-9)),
        (rosenbrock, [-1.2, 1], [1, 1]),
    ],
)
def test_roots_at_any_scale(fun, start, root):
    result = rlm.least_squares(fun, start)
    assert result.success
    assert_allclose(result.x, root, rtol=1e-10)


def test_a_reused_buffer_and_a_changed_argument_do_no_harm():
    buffer, start = np.empty(40), np.array([1.0, 1, 0])

    def careless(p):
        buffer[:] = decay(p)
        p[:] = np.nan
        return buffer

    assert np.array_equal(rlm.least_squares(careless, start).x, rlm.least_squares(decay, start).x)
    assert start.tolist() == [1, 1, 0]


def test_a_start_at_the_answer():
    result = rlm.least_squares(lambda x: x - (1, 2), (1, 2))
    assert (result.success, result.report.iterations, result.x.tolist()) == (True, 0, [1, 2])


def test_a_reflection_is_out_of_reach_from_the_identity():
    A = np.diag([1.0, 1, -1])
    result = rlm.least_squares(lambda Q: Q - A, np.eye(3), manifold=m.Stiefel(3, 3))
    assert result.cost == pytest.approx(2)


@pytest.mark.parametrize("form", [*FORMS, "pattern"])
def test_each_form_of_jacobian(form):
    start, calls = -np.ones(400), []
    if form == "pattern":
        derivatives = {"jac_sparsity": broyden_jacobian(start)}
    else:
        derivatives = {"jac": lambda x: FORMS[form](broyden_jacobian(x))}
    result = rlm.least_squares(lambda x: calls.append(1) or broyden(x), start, **derivatives)
    assert result.success
    assert np.abs(broyden(result.x)).max() < 1e-11
    assert len(calls) < 100


@pytest.mark.parametrize("form", [*FORMS, "pattern"])
def test_each_form_on_a_manifold(form):
    manifold = m.Power(m.Sphere(3), 150)
    target = np.random.default_rng(0).standard_normal((150, 3)) * 0.05 + manifold.random_point(1)
    eye = sparse.eye_array(450, format="csr")
    derivatives = (
        {"jac_sparsity": eye} if form == "pattern" else {"jac": lambda x: FORMS[form](eye)}
    )
    result = rlm.least_squares(
        lambda x: x - target, manifold.random_point(2), manifold=manifold, **derivatives
    )
    assert result.success
    assert_allclose(result.x, target / np.linalg.norm(target, axis=1)[:, None], atol=1e-6)
    assert pickle.loads(pickle.dumps(result)).covariance().shape == (300, 300)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("rows", "columns", "rank"), [(60, 40, 25), (20, 50, 20), (500, 300, 300)])
@pytest.mark.filterwarnings("ignore::rlm.UnderdeterminedWarning")
def test_deficient_and_underdetermined_problems(form, rows, columns, rank):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, rank)) * (rng.random((rows, rank)) < 8 / rank)
    A, b = np.column_stack([A, A[:, rng.integers(rank, size=columns - rank)]]), rng.random(rows)
    J = FORMS[form](sparse.csr_array(A))
    result = rlm.least_squares(lambda x: A @ x - b, np.zeros(columns), lambda x: J)
    assert result.success
    assert_allclose(A @ result.x, A @ np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-6)


def test_an_ill_conditioned_fit_keeps_its_digits():
    A = np.vander(np.linspace(0, 1, 50), 13)
    assert np.linalg.cond(A) > 1e8
    b = A.sum(axis=1)
    result = rlm.least_squares(lambda x: A @ x - b, np.zeros(13), lambda x: A)
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_losses_against_scipy(loss):
    y = Y + 3 * (np.arange(40) % 13 == 5)
    settings = {"loss": loss, "f_scale": 0.1, "args": (y,)}
    ours = rlm.least_squares(decay, [2, 1, 0.4], **settings)
    theirs = optimize.least_squares(
        decay, [2, 1, 0.4], ftol=1e-15, xtol=1e-15, gtol=1e-15, **settings
    )
    assert ours.success
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-11)
    assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert_allclose(ours.fun, decay(ours.x, y))


def test_the_covariance_in_flat_space_and_on_a_sphere():
    result = rlm.least_squares(decay, [1, 1, 0])
    J = decay_jacobian(result.x)
    assert_allclose(result.covariance(), 2 * result.cost / 37 * np.linalg.inv(J.T @ J), rtol=1e-7)
    assert np.array_equal(result.tangent_basis, np.eye(3))
    A, b = np.random.default_rng(0).standard_normal((30, 3)), np.ones(30)
    result = rlm.least_squares(lambda x: A @ (x - b[:3] / 2), [1, 0, 0], manifold=m.Sphere(3))
    J = A @ result.tangent_basis
    assert_allclose(result.covariance(), 2 * result.cost / 28 * np.linalg.inv(J.T @ J), rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "settings", "message"),
    [
        (lambda x: x, [1, 1, 0], {"manifold": m.Sphere(3)}, "not on the manifold"),
        (lambda x: x, -np.eye(3), {"manifold": m.Rotations(3)}, "determinant"),
        (lambda x: x, -np.eye(2), {"manifold": m.SPD(2)}, "eigenvalues"),
        (lambda x: x, [1, 0], {"manifold": m.Sphere(3)}, "shape"),
        (lambda x: x, [np.nan], {}, "x0 must be finite"),
        (lambda x: x, [], {}, "empty"),
        (lambda x: x * [1, np.inf], [1, 1], {}, "not finite at x0: entry 1"),
        (lambda x: np.ones(2 + (x[0] != 1)), [1], {}, "shape changed"),
        (lambda x: x, [1, 2], {"jac": lambda x: np.eye(3)}, "Jacobian must have the shape"),
        (lambda x: x, [1], {"jac": lambda x: np.eye(1 + (x[0] != 1))}, "Jacobian must have"),
        (lambda x: x, [1], {"jac": lambda x: [[np.nan]]}, "Jacobian is not finite"),
        (lambda x: x, [1, 2], {"jac_sparsity": np.eye(3)}, "jac_sparsity"),
        (lambda x: np.emath.sqrt(x) + 1, [1], {}, "turned complex"),
        (lambda x: None, [1], {}, "None"),
        (lambda x: x, [1], {"loss": "l1"}, "soft_l1"),
        (lambda x: x, [1], {"method": "bfgs"}, "rlm"),
    ],
)
def test_bad_input_is_named(fun, x0, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rlm.least_squares(fun, x0, **settings)


@pytest.mark.parametrize("error", [KeyError("mine"), np.linalg.LinAlgError("mine")])
@pytest.mark.parametrize("call", [1, 3, 6, 12])
def test_the_users_exception_passes_through(error, call):
    calls = []

    def failing(p):
        calls.append(1)
        if len(calls) == call:
            raise error
        return decay(p)

    with pytest.raises(type(error)) as caught:
        rlm.least_squares(failing, [1, 1, 0])
    assert caught.value is error


@pytest.mark.parametrize(
    ("fun", "x0", "settings", "status"),
    [
        (rosenbrock, [-1.2, 1], {"max_iter": 1}, "max_iter"),
        (rosenbrock, [-1.2, 1], {"max_time": 0}, "max_time"),
        (rosenbrock, [-1.2, 1], {"callback": lambda record: True}, "callback"),
        (decay, [1, 1, 0], {"jac": lambda p: -decay_jacobian(p)}, "stalled"),
        (decay, [1, 1, 0], {"cost_target": 1e-9}, "stalled"),
        (lambda x: x**2 - 1, [0], {"jac": lambda x: 2 * x}, "stalled"),
        (lambda x: 1 + np.exp(-x), [1], {}, "diverged"),
    ],
)
def test_what_is_not_an_answer_is_not_called_one(fun, x0, settings, status):
    with pytest.warns(rlm.ConvergenceWarning):
        result = rlm.least_squares(fun, x0, **settings)
    assert (result.success, result.report.status) == (False, status)
    assert result.cost == pytest.approx(np.sum(fun(result.x) ** 2) / 2)


def test_the_papers_method_follows_algorithm_1():
    x, mu, costs = np.array([1.0, 1, 0]), 0.1, []
    for _ in range(6):
        F, J = decay(x), decay_jacobian(x)
        s = np.linalg.solve(J.T @ J + mu * (F @ F) * np.eye(3), -J.T @ F)
        good = F @ F - np.sum(decay(x + s) ** 2) >= 0.2 * -(F @ J @ s)
        x, mu = (x + s, max(0.1, mu / 5)) if good else (x, 5 * mu)
        costs.append(np.sum(decay(x) ** 2) / 2)
    result = rlm.least_squares(decay, [1, 1, 0], decay_jacobian, method="rlm-paper")
    assert_allclose([record.cost for record in result.report.history[:6]], costs, rtol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [5, 300])
def test_the_jacobian_checker(form, size):
    x = np.linspace(-1, 2, size)
    assert rlm.check_jacobian(broyden, x, lambda x: FORMS[form](broyden_jacobian(x)))
    fault = sparse.csr_array(([0.01], ([3], [1])), (size, size))
    check = rlm.check_jacobian(broyden, x, lambda x: FORMS[form](broyden_jacobian(x) + fault))
    assert not check
    assert "residual 3" in str(check)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_large_residual_that_is_linear_in_the_point_converges_as_newton_does(form):
    """Gauss-Newton gains a tenth of the error a step here: each target is 0.1 from the centre."""
    manifold = rlm.manifolds.Power(rlm.manifolds.Sphere(3), 60)
    truth = manifold.random_point(0)
    start = manifold.exp(truth, manifold.random_tangent(truth, 1))
    result = rlm.least_squares(
        lambda x: x - 0.1 * truth, start, lambda x: form(np.eye(180)), manifold=manifold
    )
    assert result.report.iterations <= 8
    assert np.abs(result.x - truth).max() < 1e-7
