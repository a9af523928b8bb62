"""Averages covariance matrices. Unlike the ordinary mean, this one keeps their volume."""

import numpy as np

import rlm

recordings = np.random.default_rng(0).standard_normal((30, 4, 8))
covariances = np.array([np.cov(channels) for channels in recordings])

result = rlm.frechet_mean(covariances, rlm.manifolds.SPD(4))
print(result)
print(f"typical determinant: {np.exp(np.linalg.slogdet(covariances)[1].mean()):.4f}")
print(f"of the Fréchet mean: {np.linalg.det(result.x):.4f}")
print(f"of the ordinary one: {np.linalg.det(covariances.mean(axis=0)):.4f}")
