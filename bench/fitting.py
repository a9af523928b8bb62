"""Least squares on manifolds, beside SciPy, GTSAM, pyRiemann and pymanopt.

python bench/fitting.py nist | poses | mean | manifolds  [--seed N]
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import DATA, begin, fastest, header, in_turns, row, timed
from manifold_problems import procrustes, rotation_averaging
from scipy import optimize
from threadpoolctl import threadpool_limits

import rlm

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]
import nist
import pose_graph

GRADIENT = 1e-8
FORMS, MOVES = 20, (0, 0.01, 0.1)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def regressions(seed: int) -> None:
    problems = nist.problems(DATA)
    solvers: dict[str, Callable[..., Any]] = {
        "rlm": rlm.least_squares,
        "SciPy, defaults": optimize.least_squares,
        "SciPy `lm`, tight": lambda *x: optimize.least_squares(*x, method="lm", **TIGHT),
        "SciPy `trf`, tight": lambda *x: optimize.least_squares(*x, **TIGHT),
        "SciPy `trf`, tight, 3-point": lambda *x: optimize.least_squares(*x, "3-point", **TIGHT),
    }

    def digits(solver: Any, rng: Any = None) -> np.ndarray:
        found = []
        for problem in problems:
            for start in problem.starts:
                u = 1 if rng is None else 10.0 ** rng.integers(-6, 7, len(start))
                fun = (
                    problem.residual if rng is None else lambda x, p=problem, u=u: p.residual(x / u)
                )
                found.append(certified_digits(solver, fun, start * u, problem.certified * u))
        return np.array(found)

    header("solver", "4 digits", "6 digits", "time", "in other units: 4 digits", "6 digits")
    for name, solver in solvers.items():
        plain, seconds = fastest(3, digits, solver)
        scaled = digits(solver, np.random.default_rng(seed))
        counts = [int((x >= least).sum()) for x in (plain, scaled) for least in (4, 6)]
        row(name, *counts[:2], f"{seconds:.2f} s", *counts[2:])

    header("solver", *(f"starts moved {x:.0%}: mean, least with 4 digits" for x in MOVES))
    for name, solver in solvers.items():
        counts = [[rewritten(solver, share, seed + k) for k in range(FORMS)] for share in MOVES]
        row(name, *(f"{np.mean(x):.1f}, {min(x)}" for x in counts))


def certified_digits(solver: Any, fun: Any, start: np.ndarray, certified: np.ndarray) -> float:
    try:
        return nist.digits(solver(fun, start).x, certified)
    except ValueError:  # SciPy's SVD met a Jacobian that is not finite
        return 0


def rewritten(solver: Any, share: float, seed: int) -> int:
    """The runs that reach four digits, with each model in another form and the starts moved."""
    rng = np.random.default_rng(seed)
    return sum(
        certified_digits(solver, x.residual, nist.moved(start, share, rng), x.certified) >= 4
        for x in nist.problems(DATA, rng)
        for start in x.starts
    )


def gtsam_problem(graph: Any, start: np.ndarray) -> tuple[Any, Any]:
    """GTSAM's own between-factors, weighted so that they agree with ours to second order."""
    import gtsam

    d = start.shape[1]

    def pose(x: np.ndarray) -> Any:
        if d == 2:
            return gtsam.Pose2(*x[:, 2], np.arctan2(x[1, 0], x[0, 0]))
        return gtsam.Pose3(gtsam.Rot3(x[:, :3]), x[:, 3])

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    between = gtsam.BetweenFactorPose2 if d == 2 else gtsam.BetweenFactorPose3
    for (i, j), motion, kappa, tau in zip(*graph, strict=True):
        weights = [tau, tau, 2 * kappa] if d == 2 else [2 * kappa] * 3 + [tau] * 3
        noise = gtsam.noiseModel.Diagonal.Precisions(np.array(weights))
        factors.add(between(int(i), int(j), pose(motion), noise))
    prior = gtsam.PriorFactorPose2 if d == 2 else gtsam.PriorFactorPose3
    factors.add(prior(0, pose(start[0]), gtsam.noiseModel.Unit.Create(3 * d - 3)))
    for key, x in enumerate(start):
        values.insert(key, pose(x))
    return factors, values


def poses(seed: int) -> None:
    import gtsam

    header("graph", "objective", "chordal start", "rlm", "GTSAM, LM", "GTSAM, Gauss-Newton")
    for path in sorted((DATA / "pose-graphs").glob("*.g2o")):
        graph = pose_graph.read_g2o(path)
        matrix, d = pose_graph.row_map(graph), graph.motions.shape[1]
        start, starting = fastest(3, pose_graph.chordal_start, matrix, d)
        problem, seconds = gtsam_problem(graph, start), []
        for _ in range(5):
            result = pose_graph.optimise(graph)
            solvers = gtsam.LevenbergMarquardtOptimizer, gtsam.GaussNewtonOptimizer
            theirs = [timed(lambda s=s, p=problem: s(*p).optimize())[1] for s in solvers]
            seconds.append([starting, result.report.seconds, *theirs])
        row(path.stem, f"{2 * result.cost:.5g}", *(f"{x:.3f} s" for x in np.median(seconds, 0)))


def mean(seed: int) -> None:
    from pyriemann.utils.mean import mean_riemann

    points, spd = np.load(DATA / "manifolds" / "connectomes.npy"), rlm.manifolds.SPD(28)
    header("solver", "mean squared distance", "gradient", "time")
    for name, solver in {
        "rlm": lambda: rlm.frechet_mean(points, spd).x,
        "rlm, `grad_target=1e-8`": lambda: rlm.frechet_mean(points, spd, grad_target=1e-8).x,
        "pyRiemann, `tol=1e-8`": lambda: mean_riemann(points, tol=1e-8),
    }.items():
        x, seconds = fastest(9, solver)
        gradient = spd.norm(x, spd.log(x, points).mean(axis=0))
        row(name, f"{np.mean(spd.dist(x, points) ** 2):.6f}", f"{gradient:.0e}", f"{seconds:.3f} s")


def manifolds(seed: int) -> None:
    from pymanopt import optimizers

    header("problem", "rlm", "pymanopt's best", "its time", "ratio")
    for name, problem in {
        "500 rotations in a chain with loops": rotation_averaging(500, 20, seed),
        "2000 rotations in a chain with loops": rotation_averaging(2000, 20, seed),
        "500 rotations, random pairs": rotation_averaging(500, 500, seed),
        "Procrustes 30 × 5, condition 1000": procrustes(30, 5, 1e3, seed),
        "Procrustes 100 × 5, condition 1000": procrustes(100, 5, 1e3, seed),
        "Procrustes 100 × 5, condition 3": procrustes(100, 5, 3, seed),
        "the same, and pymanopt has only J too": procrustes(100, 5, 3, seed, same_jacobian=True),
    }.items():
        result = rlm.least_squares(**problem.ours, grad_target=GRADIENT)
        gradient = problem.theirs.manifold.norm(
            result.x, problem.theirs.riemannian_gradient(result.x)
        )
        assert gradient <= 1.01 * GRADIENT, result
        least, best, start = 30.0, None, problem.ours["x0"]
        for solver in (
            optimizers.TrustRegions,
            optimizers.ConjugateGradient,
            optimizers.SteepestDescent,
        ):
            limits = {"max_time": 2 * least, "max_iterations": 10**6, "max_cost_evaluations": 10**9}
            optimizer = solver(min_gradient_norm=GRADIENT, min_step_size=0, verbosity=0, **limits)
            found, seconds = timed(optimizer.run, problem.theirs, initial_point=start)
            if found.gradient_norm <= GRADIENT and seconds < least:
                least, best = seconds, optimizer
        ours, theirs = in_turns(
            int(np.clip(1 / least, 3, 50)),
            partial(rlm.least_squares, **problem.ours, grad_target=GRADIENT),
            partial(best.run, problem.theirs, initial_point=start),
        )
        row(name, f"{ours:.4f} s", type(best).__name__, f"{theirs:.4f} s", f"{theirs / ours:.2f}×")


def main() -> None:
    commands = {"nist": regressions, "poses": poses, "mean": mean, "manifolds": manifolds}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=commands, nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    begin()
    with threadpool_limits(1):
        for name in options.what:
            commands[name](options.seed)


if __name__ == "__main__":
    main()
