"""A fit that converges to nonsense says so, and a sound one is quiet."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rlm

# The untreated cells of Treloar's puromycin experiment, from Bates and Watts (1988).
CONCENTRATIONS = np.array([0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.22, 0.22, 0.56, 0.56, 1.10])
RATES = np.array([67, 51, 84, 86, 98, 115, 131, 124, 144, 158, 160.0])


def michaelis_menten(x, most, half):
    return most * x / (half + x)


@pytest.mark.parametrize("sigma", [None, np.linspace(1, 2, 11), np.eye(11) + 0.01])
def test_a_curve_with_its_pole_among_the_data_is_reported(sigma):
    with pytest.warns(rlm.ConvergenceWarning, match="than a constant"):
        rlm.curve_fit(michaelis_menten, CONCENTRATIONS, RATES, [6, -0.54], sigma)


def test_sound_curves_are_not_reported():
    found, _ = rlm.curve_fit(michaelis_menten, CONCENTRATIONS, RATES, [100, 0.1])
    np.testing.assert_allclose(found, [160.28, 0.047708], rtol=1e-4)
    rlm.curve_fit(lambda x, a: np.exp(a) + 0 * x, CONCENTRATIONS, np.full(11, 0.1))
    rlm.curve_fit(lambda x, a: a * x, CONCENTRATIONS, np.random.default_rng(0).normal(size=11))


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_a_robust_fit_that_ignores_most_of_its_data_is_reported(loss):
    rng, turn = np.random.default_rng(0), Rotation.from_rotvec([1, -2, 0.5])
    before = 100 * rng.normal(size=(40, 3))
    after = turn.apply(before) + 0.05 * rng.normal(size=before.shape)
    after[0] += 5

    def fit(start, **named):
        def residual(matrix):
            return (before @ matrix.T - after).ravel()

        return rlm.least_squares(residual, start, manifold=rlm.manifolds.Rotations(3), **named).x

    with pytest.warns(rlm.OutlierWarning, match="Most residuals"):
        fit(np.eye(3), loss=loss, f_scale=0.2)
    found = fit(fit(np.eye(3)), loss=loss, f_scale=0.2)
    np.testing.assert_allclose(found, turn.as_matrix(), atol=1e-3)
