"""`jac="jax"`, against derivatives by hand and by differences."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import rlm
from rlm.manifolds import Euclidean, FixedRank, Grassmann, Power, Product, Segre

jax = pytest.importorskip("jax")
jnp = jax.numpy

T = np.linspace(0, 4, 30)


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def test_a_small_problem_is_dense_and_in_float64():
    with jax.enable_x64(False):
        fit = rlm.least_squares(decay, [1, 1], "jax", args=(2.5 * np.exp(-1.3 * T),))
        assert jnp.ones(1).dtype == np.float32
    np.testing.assert_allclose(fit.x, [2.5, 1.3], rtol=1e-13)
    wanted = np.exp(-1.3 * T)[:, None] * np.column_stack([T**0, -2.5 * T])
    np.testing.assert_allclose(fit.jac, wanted, atol=1e-13)


def test_new_data_compiles_nothing_and_new_code_is_not_mistaken_for_old(caplog):
    rlm.least_squares(decay, [1, 1], "jax", args=(np.exp(-T),))
    with jax.log_compiles():
        fit = rlm.least_squares(decay, [1, 1], "jax", args=(3 * np.exp(-2 * T),))
    assert fit.x == pytest.approx([3, 2])
    assert not [x for x in caplog.messages if "XLA compilation" in x]
    for root in (1.0, 1 + 2**-40):
        assert rlm.least_squares(lambda p, root=root: p - root, 0, "jax").x[0] == pytest.approx(
            root, abs=1e-13
        )


def test_constants_within_a_compiled_residual_are_not_mistaken_for_earlier_ones():
    for target in (np.arange(50.0), np.append(np.arange(49.0), 7)):
        residual = jax.jit(lambda p, target=target: p - target)
        np.testing.assert_allclose(
            rlm.least_squares(residual, target * 0, "jax").x, target, atol=1e-12
        )


def chain(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x])


def chain_pattern(n):
    return sparse.vstack(
        [sparse.eye_array(n - 1, n) + sparse.eye_array(n - 1, n, k=1), sparse.eye_array(n)]
    )


def test_a_pattern_is_coloured():
    fit = rlm.least_squares(chain, np.full(400, 0.5), "jax", jac_sparsity=chain_pattern(400))
    np.testing.assert_allclose(fit.x, 1)
    steps = 10 * sparse.eye_array(399, 400, k=1) - 20 * sparse.eye_array(399, 400)
    assert abs(fit.jac - sparse.vstack([steps, -sparse.eye_array(400)])).max() < 1e-9


def test_a_pattern_that_lacks_an_entry_is_refused():
    pattern = chain_pattern(400).tolil()
    pattern[7, 8] = 0
    with pytest.raises(ValueError, match="lacks an entry in row 7"):
        rlm.least_squares(chain, np.full(400, 0.5), "jax", jac_sparsity=pattern)


def test_a_large_manifold_is_solved_by_products():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 60)) + 0.1 * rng.standard_normal(
        (80, 60)
    )
    manifold = Grassmann(80, 3)
    fit = rlm.least_squares(
        lambda x: data - x @ (x.T @ data), manifold.random_point(), "jax", manifold=manifold
    )
    assert 2 * fit.cost == pytest.approx(np.sum(np.linalg.svd(data, compute_uv=False)[3:] ** 2))
    assert isinstance(fit.jac, LinearOperator)


def test_points_that_are_kept_in_factors():
    manifold = Product(FixedRank(4, 3, 2), Power(Segre(3, 2, 2), 2), Euclidean(2))
    start = manifold.random_point()

    def residual(x, xp=jnp):
        (U, s, Vt), (weights, vectors), flat = x
        tensor = xp.einsum("r,ri,rj,rk->ijk", weights, *vectors)
        return xp.concatenate([xp.sin(U * s @ Vt).ravel(), tensor.ravel() * flat[0] - flat[1]])

    with pytest.warns(rlm.ConvergenceWarning):
        ours = rlm.least_squares(residual, start, "jax", manifold=manifold, max_iter=0)
    with pytest.warns(rlm.ConvergenceWarning):
        theirs = rlm.least_squares(residual, start, manifold=manifold, max_iter=0, args=(np,))
    np.testing.assert_allclose(ours.jac, theirs.jac, atol=1e-7)


def test_a_complex_residual_and_curve_fit():
    wave = 2 * np.exp(0.5j * T)
    fit = rlm.least_squares(lambda p: p[0] * jnp.exp(1j * p[1] * T) - wave, [1, 0.4], "jax")
    assert fit.x == pytest.approx([2, 0.5])
    y = 2.5 * np.exp(-1.3 * T) + 0.01 * np.cos(9 * T)
    named = {"xdata": T, "ydata": y, "sigma": np.eye(30) + 0.1}
    ours = rlm.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), jac="jax", **named)
    theirs = rlm.curve_fit(lambda t, a, b: a * np.exp(-b * t), **named)
    for found, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_derivative_that_jax_cannot_take_is_left_to_differences():
    def hill(dose, top, middle, power):
        return top / (1 + (dose / middle) ** power)

    with pytest.warns(RuntimeWarning, match="residual 0 is not finite"):
        found, _ = rlm.curve_fit(hill, T, hill(T, 3, 1.5, 0.8), jac="jax")
    assert found == pytest.approx([3, 1.5, 0.8])


def test_a_residual_that_has_only_a_reverse_derivative():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, slope: (2 * x * slope,))
    assert rlm.least_squares(lambda p: square(p) - T[1:3], [1, 1], "jax").x == pytest.approx(
        T[1:3] ** 0.5
    )


def assigning(p):
    p[0] -= 1
    return p


@pytest.mark.parametrize(
    "residual", [np.exp, lambda p: [math.exp(p[0])], lambda p: p if p[0] > 0 else -p, assigning]
)
def test_a_residual_that_cannot_be_traced(residual):
    with pytest.raises(TypeError, match=r"JAX cannot trace.*jax\.numpy"):
        rlm.least_squares(residual, [1.0], "jax")


def test_a_fault_of_the_residual_is_not_blamed_on_jax():
    with pytest.raises(KeyError, match="rate"):
        rlm.least_squares(lambda p: p - {}["rate"], [1.0], "jax")
