"""`jac="jax"` beside Jacobians written by hand: python bench/automatic.py

Both sides are called once before they are timed, so compilation is left out. JAX still traces the
residual in each call. JAX has no setting for its threads, so the process starts again on one core.
"""

import os
import statistics
import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import DATA, begin, header, row, timed
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import rlm
from rlm.manifolds import Grassmann, Power, RigidMotions

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import pose_graph

ROUNDS = 7
Arguments = dict[str, Any]


def poses(name: str) -> tuple[Arguments, Arguments]:
    """The example's constant sparse Jacobian, against the residual as its formula is written."""
    graph = pose_graph.read_g2o(DATA / "pose-graphs" / f"{name}.g2o")
    edges, d = graph.motions.shape[:2]
    matrix = pose_graph.row_map(graph)
    start = pose_graph.chordal_start(matrix, d)
    shared = {"x0": start, "manifold": Power(RigidMotions(d), len(start)), "tol": 1e-6}

    entries = np.arange(start.size).reshape(start.shape).swapaxes(0, 1).ravel()
    of_edges = sparse.block_diag([matrix] * d, "csr")[:, np.argsort(entries)]
    by_edge = np.arange(of_edges.shape[0]).reshape(d, edges, d + 1).swapaxes(0, 1).ravel()
    J = sparse.vstack([of_edges[by_edge], sparse.eye_array(d * (d + 1), start.size)], "csr")
    target = np.concatenate([np.zeros(len(by_edge)), start[0].ravel()])

    i, j = graph.ends.T
    weights = np.sqrt(np.column_stack([graph.kappa] * d + [graph.tau]))[:, None]
    relative = np.concatenate([graph.motions, np.tile(np.eye(d + 1)[d], (edges, 1, 1))], axis=1)

    def residual(x: Any) -> Any:
        errors = weights * (x[j] - x[i] @ relative)
        return jnp.concatenate([errors.ravel(), (x[0] - start[0]).ravel()])

    by_hand = {"fun": lambda x: J @ x.ravel() - target, "jac": lambda x: J}
    return shared | by_hand, shared | {"fun": residual, "jac": "jax", "jac_sparsity": J}


def pca(n: int, samples: int, p: int) -> tuple[Arguments, Arguments]:
    """The residual A − X Xᵀ A, whose Jacobian by hand is a pair of products."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, p)) @ rng.standard_normal((p, samples))
    A += 0.3 * rng.standard_normal(A.shape)
    manifold = Grassmann(n, p)

    def jacobian(X: np.ndarray) -> LinearOperator:
        scores = X.T @ A

        def times(flat: np.ndarray) -> np.ndarray:
            V = flat.reshape(n, p)
            return (np.hstack([V, X]) @ -np.vstack([scores, V.T @ A])).ravel()

        def transpose_times(flat: np.ndarray) -> np.ndarray:
            R = flat.reshape(A.shape)
            return -(R @ scores.T + A @ (R.T @ X)).ravel()

        return LinearOperator((A.size, n * p), times, transpose_times, dtype=float)

    shared = {
        "fun": lambda X: A - X @ (X.T @ A),
        "x0": manifold.random_point(1),
        "manifold": manifold,
    }
    return shared | {"jac": jacobian}, shared | {"jac": "jax"}


def main() -> None:
    begin()
    header("problem", "by hand", '`jac="jax"`', "ratio", "iterations", "first call with JAX")
    problems = {x: poses(x) for x in ("CSAIL", "intel", "parking-garage", "sphere2500")}
    for n, samples, p in ((100, 200, 3), (200, 1000, 5), (1000, 2000, 10)):
        problems[f"PCA, {n:,} × {samples:,}, rank {p}"] = pca(n, samples, p)
    for name, sides in problems.items():
        (by_hand, _), (automatic, first) = (timed(rlm.least_squares, **x) for x in sides)
        assert abs(automatic.cost / by_hand.cost - 1) < 1e-5
        rounds = [[timed(rlm.least_squares, **x)[1] for x in sides] for _ in range(ROUNDS)]
        times = [statistics.median(x) for x in zip(*rounds, strict=True)]
        iterations = f"{by_hand.report.iterations}, {automatic.report.iterations}"
        ratio = f"{times[1] / times[0]:.2f}"
        row(name, *(f"{1e3 * x:,.0f} ms" for x in times), ratio, iterations, f"{first:.2f} s")


if __name__ == "__main__":
    if len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {min(cores)})
        os.execv(sys.executable, [sys.executable, *sys.argv])
    main()
