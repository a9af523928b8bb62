"""Bundle adjustment of Ladybug, beside GTSAM's Levenberg-Marquardt: python bench/bundle.py"""

import gzip
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gtsam
import numpy as np
from common import DATA, begin, header, row, timed
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

import rlm

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import bundle_adjustment as example

FILE = DATA / "bundle" / "ladybug-49.txt.gz"
TARGET, ROUNDS, MOST_ITERATIONS = 13_345, 5, 60
FLIP = np.diag([1.0, -1, -1])  # GTSAM's cameras look along z, and the file's against it


def ours(scene: example.Scene, **settings: Any) -> tuple[Any, float, float]:
    """The result, the time of the call, and the part of it in the residual and the Jacobian."""
    inside = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: np.ndarray) -> Any:
            value, seconds = timed(function, x, scene)
            inside.append(seconds)
            return value

        return call

    arguments = clocked(example.residual), scene.start, clocked(example.jacobian)
    return *timed(rlm.least_squares, *arguments, **settings), sum(inside)


def gtsam_problem() -> tuple[Any, Any]:
    with tempfile.NamedTemporaryFile() as plain:
        plain.write(gzip.decompress(FILE.read_bytes()))
        plain.flush()
        data = gtsam.SfmData.FromBalFile(plain.name)
    noise = gtsam.noiseModel.Unit.Create(2)
    return data.generalSfmFactors(noise), gtsam.initialCamerasAndPointsEstimate(data)


def whole_cost(values: Any, scene: example.Scene) -> float:
    """GTSAM's own leaves out the observations of points that lie behind their camera."""
    parts = []
    for camera in map(values.atPinholeCameraCal3Bundler, range(scene.cameras)):
        inverse, lens = camera.pose().inverse(), camera.calibration()
        turn = Rotation.from_matrix(FLIP @ inverse.rotation().matrix()).as_rotvec()
        parts += [turn, FLIP @ inverse.translation(), [lens.fx(), lens.k1(), lens.k2()]]
    parts.append(gtsam.utilities.extractPoint3(values).ravel())
    return float(np.sum(example.residual(np.concatenate(parts), scene) ** 2) / 2)


def theirs(problem: tuple[Any, Any], settings: Any) -> tuple[Any, float]:
    """Until its own cost meets the target."""
    optimizer, seconds = timed(gtsam.LevenbergMarquardtOptimizer, *problem, settings)
    for _ in range(MOST_ITERATIONS):
        seconds += timed(optimizer.iterate)[1]
        if optimizer.error() <= TARGET:
            break
    return optimizer, seconds


def points_first(problem: tuple[Any, Any], cameras: int) -> Any:
    """Ceres's damping, and the order that gives the Schur complement."""
    settings, order = gtsam.LevenbergMarquardtParams.CeresDefaults(), gtsam.Ordering()
    keys = list(problem[1].keys())
    for key in keys[cameras:] + keys[:cameras]:
        order.push_back(key)
    settings.setOrdering(order)
    return settings


def main() -> None:
    begin()
    scene, problem = example.read_bal(FILE), gtsam_problem()
    our_settings = {
        f"`cost_target={TARGET}`": {"cost_target": TARGET},
        "`tol=1e-5`": {"tol": 1e-5},
        "`tol=1e-6`": {"tol": 1e-6},
        "default `tol`": {},
    }
    their_settings = {
        "Ceres's damping": gtsam.LevenbergMarquardtParams.CeresDefaults(),
        "Ceres's damping, points first": points_first(problem, scene.cameras),
    }
    rounds = [
        (
            [ours(scene, **x) for x in our_settings.values()],
            [theirs(problem, x) for x in their_settings.values()],
        )
        for _ in range(ROUNDS)
    ]
    header("solver", "status", "cost", "iterations", "time", "in residual and Jacobian")
    for k, name in enumerate(our_settings):
        result, *times = sorted((x[0][k] for x in rounds), key=lambda x: x[1])[ROUNDS // 2]
        cells = result.report.status, f"{result.cost:,.2f}", result.report.iterations
        row(f"rlm, {name}", *cells, *(f"{x:.2f} s" for x in times))
    for k, name in enumerate(their_settings):
        optimizer, seconds = sorted((x[1][k] for x in rounds), key=lambda x: x[1])[ROUNDS // 2]
        cost = f"{optimizer.error():,.2f}; whole {whole_cost(optimizer.values(), scene):,.2f}"
        row(f"GTSAM, {name}", "", cost, optimizer.iterations(), f"{seconds:.2f} s", "")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
