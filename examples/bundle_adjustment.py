"""Refines cameras and points: python examples/bundle_adjustment.py FILE.txt[.gz|.bz2]

The file is in the format of Bundle Adjustment in the Large (Agarwal, Snavely, Seitz and Szeliski,
ECCV 2010). A camera has a rotation vector w, a shift t, a focal length f and two distortions k.
It sees the point X at f (1 + k₁ |p|² + k₂ |p|⁴) p, where p = −(P₁, P₂) / P₃ and P = R(w) X + t.

The solver is told nothing of cameras or points. It finds from the Jacobian's pattern that the
points are independent of each other, and eliminates them first.
"""

import bz2
import gzip
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

import rlm


class Scene(NamedTuple):
    camera: np.ndarray  # of each observation
    point: np.ndarray
    pixels: np.ndarray  # 2 × observations
    cameras: int
    start: np.ndarray  # nine numbers a camera, then three a point
    columns: np.ndarray  # of the Jacobian's entries, twelve a row


def read_bal(path: str | Path) -> Scene:
    with {".gz": gzip.open, ".bz2": bz2.open}.get(Path(path).suffix, open)(path, "rb") as file:
        numbers = np.array(file.read().split(), float)
    cameras, points, count = map(int, numbers[:3]) if len(numbers) > 3 else (0, 0, 0)
    if min(cameras, points, count) < 1 or len(numbers) != 3 + 4 * count + 9 * cameras + 3 * points:
        raise ValueError("its first line must count the cameras, points and observations in it")
    table = numbers[3 : 3 + 4 * count].reshape(-1, 4)
    if not np.all((table[:, :2] >= 0) & (table[:, :2] < [cameras, points])):
        raise ValueError("an observation names a camera or a point that it does not have")
    camera, point = table[:, :2].T.astype(int, order="C")
    own = 9 * camera[:, None] + np.arange(9), 9 * cameras + 3 * point[:, None] + np.arange(3)
    columns = np.repeat(np.hstack(own), 2, axis=0).ravel().astype(np.int32)
    return Scene(camera, point, table[:, 2:].T.copy(), cameras, numbers[3 + 4 * count :], columns)


class View(NamedTuple):
    """The last axis of each array runs over the observations, which keeps NumPy's loops long."""

    turn: np.ndarray  # R
    turned: np.ndarray  # R X
    depth: np.ndarray  # P₃
    p: np.ndarray
    square: np.ndarray  # |p|²
    lens: np.ndarray  # f, k₁ and k₂
    distortion: np.ndarray


def view(x: np.ndarray, scene: Scene) -> View:
    cameras, points = x[: 9 * scene.cameras].reshape(-1, 9), x[9 * scene.cameras :].reshape(-1, 3)
    turn = Rotation.from_rotvec(cameras[:, :3]).as_matrix().transpose(1, 2, 0).take(scene.camera, 2)
    turned = np.einsum("ijo,jo->io", turn, points.T.take(scene.point, 1))
    shift, lens = np.split(cameras.T[3:].take(scene.camera, 1), 2)
    seen = turned + shift
    p = seen[:2] / -seen[2]
    square = p[0] ** 2 + p[1] ** 2
    return View(turn, turned, seen[2], p, square, lens, 1 + square * (lens[1] + square * lens[2]))


def residual(x: np.ndarray, scene: Scene) -> np.ndarray:
    at = view(x, scene)
    return (at.lens[0] * at.distortion * at.p - scene.pixels).T.ravel()


def left_jacobians(w: np.ndarray) -> np.ndarray:
    """A change dw turns R(w) by this matrix times dw (Barfoot, State Estimation for Robotics)."""
    angle = np.maximum(np.linalg.norm(w, axis=1), 1e-4)[:, None, None]
    cross = np.cross(np.eye(3), w[:, None])
    bend = (angle - np.sin(angle)) / angle**3
    return np.eye(3) + (1 - np.cos(angle)) / angle**2 * cross + bend * cross @ cross


def jacobian(x: np.ndarray, scene: Scene) -> sparse.csr_array:
    turn, turned, depth, p, square, (focal, k1, k2), distortion = view(x, scene)
    rows = np.empty((2, 12, len(depth)))  # by w, t, f, k and X
    by_seen = rows[:, 3:6]
    by_seen[:, :2] = 2 * (k1 + 2 * square * k2) * p[:, None] * p + distortion * np.eye(2)[..., None]
    by_seen[:, :2] *= -focal / depth
    by_seen[:, 2] = by_seen[:, 0] * p[0] + by_seen[:, 1] * p[1]
    spins = left_jacobians(x[: 9 * scene.cameras].reshape(-1, 9)[:, :3]).transpose(1, 2, 0)
    by_turn = np.cross(turned, by_seen, axisa=0, axisb=1, axisc=1)
    np.einsum("rio,ijo->rjo", by_turn, spins.take(scene.camera, 2), out=rows[:, :3])
    rows[:, 6:9] = p[:, None] * [distortion, focal * square, focal * square**2]
    np.einsum("rio,ijo->rjo", by_seen, turn, out=rows[:, 9:])
    starts = np.arange(0, rows.size + 1, 12, np.int32)
    values = rows.reshape(24, -1).T.ravel()
    return sparse.csr_array((values, scene.columns, starts), shape=(len(starts) - 1, len(x)))


def adjust(scene: Scene, **settings: object) -> rlm.LeastSquaresResult:
    return rlm.least_squares(residual, scene.start, jacobian, args=(scene,), **settings)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        result = adjust(read_bal(sys.argv[1]), tol=1e-6)
    except (OSError, EOFError, ValueError) as error:
        sys.exit(f"{sys.argv[1]}: {error}")
    print(result.report)
    print(f"RMS error: {np.sqrt(2 * result.cost / len(result.fun)):.4f} pixels")
