"""Fits a decay to noisy data with one outlier, and gives standard errors."""

import numpy as np

import rlm

t = np.linspace(0, 4, 50)
y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(50)
y[20] += 3


def residual(p: np.ndarray) -> np.ndarray:
    return p[0] * np.exp(-p[1] * t) + p[2] - y


result = rlm.least_squares(residual, [1, 1, 0], loss="cauchy", f_scale=0.05)
errors = np.sqrt(np.diag(result.covariance()))
for name, value, error in zip(("height", "rate", "floor"), result.x, errors, strict=True):
    print(f"{name}: {value:.3f} ± {error:.3f}")
