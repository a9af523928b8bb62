"""Finds the rotation that takes one set of points to another."""

import numpy as np

import rlm

rotations = rlm.manifolds.Rotations(3)
rng = np.random.default_rng(0)
truth, before = rotations.random_point(rng), rng.standard_normal((20, 3))
after = before @ truth.T + 0.01 * rng.standard_normal((20, 3))

result = rlm.least_squares(lambda R: before @ R.T - after, np.eye(3), manifold=rotations)
print(result)
print(f"{np.degrees(rotations.dist(result.x, truth) / np.sqrt(2)):.2f}° from the true rotation")
