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
    pixels: np.ndarray  # observations × 2
    cameras: int
    start: np.ndarray  # nine numbers a camera, then three a point


def read_bal(path: str | Path) -> Scene:
    with {".gz": gzip.open, ".bz2": bz2.open}.get(Path(path).suffix, open)(path, "rb") as file:
        numbers = np.array(file.read().split(), float)
    cameras, points, count = map(int, numbers[:3]) if len(numbers) > 3 else (0, 0, 0)
    if min(cameras, points, count) < 1 or len(numbers) != 3 + 4 * count + 9 * cameras + 3 * points:
        raise ValueError("its first line must count the cameras, points and observations in it")
    table = numbers[3 : 3 + 4 * count].reshape(-1, 4)
    if not np.all((table[:, :2] >= 0) & (table[:, :2] < [cameras, points])):
        raise ValueError("an observation names a camera or a point that it does not have")
    return Scene(*table[:, :2].T.astype(int), table[:, 2:], cameras, numbers[3 + 4 * count :])


def projected(x: np.ndarray, scene: Scene) -> tuple[np.ndarray, ...]:
    """For each observation: the camera, R, R X, P₃, p, |p|² and the distortion."""
    cameras, points = x[: 9 * scene.cameras].reshape(-1, 9), x[9 * scene.cameras :].reshape(-1, 3)
    camera = cameras[scene.camera]
    turn = Rotation.from_rotvec(cameras[:, :3]).as_matrix()[scene.camera]
    turned = np.einsum("oij,oj->oi", turn, points[scene.point])
    seen = turned + camera[:, 3:6]
    p = -seen[:, :2] / seen[:, 2:]
    square = np.einsum("oi,oi->o", p, p)[:, None]
    distortion = 1 + square * (camera[:, 7:8] + square * camera[:, 8:])
    return camera, turn, turned, seen[:, 2:], p, square, distortion


def residual(x: np.ndarray, scene: Scene) -> np.ndarray:
    camera, *_, p, _, distortion = projected(x, scene)
    return (camera[:, 6:7] * distortion * p - scene.pixels).ravel()


def left_jacobians(w: np.ndarray) -> np.ndarray:
    """A change dw turns R(w) by this matrix times dw (Barfoot, State Estimation for Robotics)."""
    angle = np.maximum(np.linalg.norm(w, axis=1), 1e-4)[:, None, None]
    cross = np.cross(np.eye(3), w[:, None])
    bend = (angle - np.sin(angle)) / angle**3
    return np.eye(3) + (1 - np.cos(angle)) / angle**2 * cross + bend * cross @ cross


def jacobian(x: np.ndarray, scene: Scene) -> sparse.csr_array:
    camera, turn, turned, depth, p, square, distortion = projected(x, scene)
    focal, slope = camera[:, 6:7], 2 * (camera[:, 7:8] + 2 * square * camera[:, 8:])
    by_p = (focal * slope * p)[:, :, None] * p[:, None] + (focal * distortion)[:, None] * np.eye(2)
    by_seen = np.concatenate([by_p, by_p @ p[:, :, None]], axis=2) / -depth[:, None]
    spins = left_jacobians(x[: 9 * scene.cameras].reshape(-1, 9)[:, :3])[scene.camera]
    lens = p[:, :, None] * np.hstack([distortion, focal * square, focal * square**2])[:, None]
    blocks = [np.cross(turned[:, None], by_seen) @ spins, by_seen, lens, by_seen @ turn]
    first_of_point = 9 * scene.cameras + 3 * scene.point[:, None]
    columns = np.hstack([9 * scene.camera[:, None] + np.arange(9), first_of_point + np.arange(3)])
    values, rows = np.concatenate(blocks, axis=2).ravel(), scene.pixels.size
    arrays = values, np.repeat(columns, 2, axis=0).ravel(), 12 * np.arange(rows + 1)
    return sparse.csr_array(arrays, shape=(rows, len(x)))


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
