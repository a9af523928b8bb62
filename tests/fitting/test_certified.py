"""NIST's regressions, SE-Sync's pose graphs, and the other examples."""

import runpy
import warnings
from pathlib import Path

import nist
import numpy as np
import pose_graph
import pytest

import rlm

EXAMPLES = Path(pose_graph.__file__).parent


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_nist_in_any_units(data, seed):
    rng, digits = np.random.default_rng(seed), []
    for problem in nist.problems(data):
        for start in problem.starts:
            units = 1 if seed is None else 10.0 ** rng.integers(-6, 7, len(start))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rlm.ConvergenceWarning)
                result = rlm.least_squares(
                    lambda x, f=problem.residual, u=units: f(x / u), start * units
                )
            digits.append(nist.digits(result.x / units, problem.certified))
            assert result.success == (digits[-1] >= 4), problem.name
            if result.success:
                errors = np.sqrt(np.diag(result.covariance())) / units
                assert nist.digits(errors, problem.errors) >= (
                    2 if problem.name == "Lanczos1" else 4
                ), problem.name
    assert len(digits) == 54
    assert sum(x >= 4 for x in digits) >= 53
    assert sum(x >= 6 for x in digits) >= 50


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("CSAIL", 31.70), ("intel", 52.35), ("parking-garage", 1.263), ("sphere2500", 1687)],
)
def test_pose_graphs(data, name, optimum):
    result = pose_graph.optimise(pose_graph.read_g2o(data / "pose-graphs" / f"{name}.g2o"))
    assert result.success
    assert float(f"{2 * result.cost:.4g}") == optimum


def test_the_small_examples():
    run = {
        x: runpy.run_path(str(EXAMPLES / f"{x}.py"))
        for x in ("curve_fit", "rotation", "covariance_mean")
    }
    np.testing.assert_allclose(run["curve_fit"]["result"].x, [2.5, 1.3, 0.5], atol=0.05)
    names = run["rotation"]
    u, _, vt = np.linalg.svd(names["after"].T @ names["before"])
    np.testing.assert_allclose(names["result"].x, u @ vt, atol=1e-9)
    names = run["covariance_mean"]
    logs = np.linalg.slogdet(names["covariances"])[1]
    assert np.linalg.slogdet(names["result"].x)[1] == pytest.approx(logs.mean())
