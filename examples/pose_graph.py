"""Optimises a pose graph from a g2o file: python examples/pose_graph.py FILE.g2o

The objective is SE-Sync's (Rosen, Carlone, Bandeira and Leonard, 2019), a sum over the edges of
κ ‖R_j − R_i R_ij‖² + τ ‖t_j − t_i − R_i t_ij‖². It is linear in the poses [R t], so the Jacobian is
one constant sparse matrix.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

import rlm
from rlm.manifolds import Power, RigidMotions

FIELDS = {"EDGE_SE2": 11, "EDGE_SE3:QUAT": 30}


class Graph(NamedTuple):
    ends: np.ndarray  # edges × 2, the poses i and j
    motions: np.ndarray  # edges × d × (d + 1), as [R_ij t_ij]
    kappa: np.ndarray
    tau: np.ndarray


def edge_table(path: str | Path) -> np.ndarray:
    rows = []
    for number, line in enumerate(Path(path).read_text("utf-8-sig").splitlines(), 1):
        tag, *fields = line.split() or [""]
        if tag.startswith("EDGE"):
            if len(fields) != FIELDS.get(tag) or (rows and len(fields) != len(rows[0])):
                raise ValueError(
                    f"line {number} is not a whole edge of the kind {' or '.join(FIELDS)}"
                )
            rows.append(fields)
    if not rows or not np.isfinite(table := np.array(rows, float)).all():
        raise ValueError("it must hold edges, with finite numbers, as UTF-8 text")
    return table


def read_g2o(path: str | Path) -> Graph:
    table = edge_table(path)
    ends = np.unique(table[:, :2], return_inverse=True)[1].reshape(-1, 2)
    if (
        connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (ends.max() + 1,) * 2))[
            0
        ]
        > 1
    ):
        raise ValueError("its edges do not connect all the poses")
    d, side = (2, 3) if table.shape[1] == FIELDS["EDGE_SE2"] else (3, 6)
    upper = np.triu_indices(side)
    information = np.zeros((len(table), side, side))
    information[:, *upper] = information[:, *upper[::-1]] = table[:, -len(upper[0]) :]
    tau = d / np.trace(np.linalg.inv(information[:, :d, :d]), axis1=1, axis2=2)
    if d == 2:
        turns = Rotation.from_rotvec(np.outer(table[:, 4], [0, 0, 1])).as_matrix()[:, :2, :2]
        kappa = information[:, 2, 2]
    else:
        turns = Rotation.from_quat(table[:, 5:9]).as_matrix()
        kappa = 1.5 / np.trace(np.linalg.inv(information[:, 3:, 3:]), axis1=1, axis2=2)
    return Graph(ends, np.concatenate([turns, table[:, 2 : 2 + d, None]], axis=2), kappa, tau)


def row_map(graph: Graph) -> sparse.csr_array:
    """Takes one row of every pose [R t] to that row of every edge's residual."""
    edges, d = graph.motions.shape[:2]
    weights = np.sqrt(np.column_stack([graph.kappa] * d + [graph.tau]))
    relative = np.concatenate([graph.motions, np.tile(np.eye(d + 1)[d], (edges, 1, 1))], axis=1)
    blocks = np.stack(
        [-relative.swapaxes(1, 2), np.broadcast_to(np.eye(d + 1), relative.shape)], axis=1
    )
    blocks = (blocks * weights[:, None, :, None]).reshape(-1, d + 1, d + 1)
    matrix = sparse.bsr_array((blocks, graph.ends.ravel(), 2 * np.arange(edges + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix


def fit_columns(matrix: sparse.csr_array, rows: np.ndarray, free: np.ndarray) -> None:
    """Sets rows[free] so that matrix @ rows is least."""
    part = matrix[:, free]
    factor = splu((part.T @ part).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    rows[free] -= factor.solve(part.T @ (matrix @ rows))


def chordal_start(matrix: sparse.csr_array, d: int) -> np.ndarray:
    """Free matrices, then the nearest rotations, then translations (Carlone et al., ICRA 2015)."""
    rows = np.eye(matrix.shape[1], d)
    column, is_turn = np.arange(len(rows)), np.arange(matrix.shape[0]) % (d + 1) < d
    fit_columns(matrix[is_turn], rows, (column > d) & (column % (d + 1) < d))
    poses = rows.reshape(-1, d + 1, d).swapaxes(1, 2)
    u, _, vt = np.linalg.svd(poses[..., :d])
    u[..., -1] *= np.sign(np.linalg.det(u @ vt))[:, None]
    poses[..., :d] = u @ vt
    fit_columns(matrix, rows, (column > d) & (column % (d + 1) == d))
    return poses


def optimise(graph: Graph, **settings: object) -> rlm.LeastSquaresResult:
    d, matrix = graph.motions.shape[1], row_map(graph)
    start = chordal_start(matrix, d)
    # The last residuals hold the first pose, since moving all poses together costs nothing.
    entries = np.arange(start.size).reshape(start.shape).swapaxes(0, 1).ravel()
    edges = sparse.block_diag([matrix] * d, "csr")[:, np.argsort(entries)]
    jacobian = sparse.vstack([edges, sparse.eye_array(d * (d + 1), start.size)], "csr")
    target = np.concatenate([np.zeros(edges.shape[0]), start[0].ravel()])
    return rlm.least_squares(
        lambda poses: jacobian @ poses.ravel() - target,
        start,
        lambda poses: jacobian,
        manifold=Power(RigidMotions(d), len(start)),
        **{"tol": 1e-6, **settings},
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        result = optimise(read_g2o(sys.argv[1]))
    except (OSError, ValueError) as error:
        sys.exit(f"{sys.argv[1]}: {error}")
    print(result.report)
    print(f"objective: {2 * result.cost:.6g}")
