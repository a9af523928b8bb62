"""Problems for rlm and pymanopt alike. Both get hand-written derivatives and the same start."""

from typing import Any, NamedTuple

import numpy as np
import pymanopt
from scipy import sparse

from rlm.manifolds import Power, Rotations, Stiefel


class Pair(NamedTuple):
    ours: dict[str, Any]
    theirs: pymanopt.Problem


def _linear(J: Any, b: np.ndarray, start: np.ndarray, ours: Any, theirs: Any, normal: Any) -> Pair:
    """The residual J x − b, where `normal` is the quickest way to multiply a point by JᵀJ."""
    wrap, pulled = pymanopt.function.numpy(theirs), (J.T @ b).reshape(start.shape)
    return Pair(
        {"fun": lambda x: J @ x.ravel() - b, "x0": start, "jac": lambda x: J, "manifold": ours},
        pymanopt.Problem(
            theirs,
            wrap(lambda x: np.sum((J @ x.ravel() - b) ** 2) / 2),
            euclidean_gradient=wrap(lambda x: normal(x) - pulled),
            euclidean_hessian=wrap(lambda x, v: normal(v)),
        ),
    )


def rotation_averaging(count: int, reach: int, seed: int) -> Pair:
    """½ Σ ‖R_j − Q_ij R_i‖², over a chain and as many further pairs, at most `reach` apart.

    Each Q_ij is about 3° off. The start follows the chain, and the first rotation is held.
    """
    rng, rotations = np.random.default_rng(seed), Rotations(3)
    manifold = Power(rotations, count)
    truth, extra = manifold.random_point(rng), rng.integers(count - 2, size=count)
    i = np.concatenate([np.arange(count - 1), extra])
    j = np.concatenate(
        [np.arange(1, count), rng.integers(extra + 2, np.minimum(extra + reach + 1, count))]
    )
    Q = truth[j] @ truth[i].swapaxes(1, 2)
    Q = rotations.exp(Q, rotations.project(Q, 0.04 * rng.standard_normal(Q.shape)))
    start = truth.copy()
    for k in range(1, count):
        start[k] = Q[k - 1] @ start[k - 1]
    blocks = np.stack([-Q, np.broadcast_to(np.eye(3), Q.shape)], axis=1).reshape(-1, 3, 3)
    edges = sparse.bsr_array((blocks, np.column_stack([i, j]).ravel(), 2 * np.arange(len(i) + 1)))
    A = sparse.vstack([edges, sparse.eye_array(3, 3 * count)], "csr")
    A.eliminate_zeros()
    b, gram = np.concatenate([np.zeros(Q.size), truth[0].ravel()]), (A.T @ A).tocsr()
    return _linear(
        sparse.kron(A, sparse.eye_array(3), "csr"),
        b,
        start,
        manifold,
        pymanopt.manifolds.SpecialOrthogonalGroup(3, k=count, retraction="polar"),
        lambda x: (gram @ x.reshape(-1, 3)).reshape(x.shape),
    )


def procrustes(n: int, p: int, condition: float, seed: int, same_jacobian: bool = False) -> Pair:
    """½ ‖A X − B‖² over n × p orthonormal X, from the nearest X to the free solution.

    rlm gets the dense Jacobian J. pymanopt multiplies by AᵀA, which is 2 p times less work than
    by J and Jᵀ, unless it must use the `same_jacobian`.
    """
    rng, manifold = np.random.default_rng(seed), Stiefel(n, p)
    left, right = Stiefel(n, n).random_point(rng), Stiefel(n, n).random_point(rng)
    A = left * np.geomspace(1, 1 / condition, n) @ right
    B = A @ manifold.random_point(rng) + 1e-3 * rng.standard_normal((n, p))
    u, _, vt = np.linalg.svd(np.linalg.solve(A, B), full_matrices=False)
    gram, J = A.T @ A, np.kron(A, np.eye(p))

    def normal(x: np.ndarray) -> np.ndarray:
        return (J @ x.ravel() @ J).reshape(n, p) if same_jacobian else gram @ x

    return _linear(J, B.ravel(), u @ vt, manifold, pymanopt.manifolds.Stiefel(n, p), normal)
