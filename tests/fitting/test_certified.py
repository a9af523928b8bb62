"""NIST's regressions, SE-Sync's pose graphs, and the other examples."""

import runpy
import warnings
from pathlib import Path

import bundle_adjustment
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_nist_in_other_forms_and_from_moved_starts(data, seed):
    rng, changed = np.random.default_rng(seed), 0
    for problem, original in zip(nist.problems(data, rng), nist.problems(data), strict=True):
        written, rewritten = (x.residual(x.starts[1]) for x in (original, problem))
        np.testing.assert_allclose(rewritten, written, 1e-9, 1e-10)
        changed += not np.array_equal(rewritten, written)
        for start in problem.starts:
            result = rlm.least_squares(problem.residual, nist.moved(start, 0.01, rng))
            assert nist.digits(result.x, problem.certified) >= 4, problem.name
    assert changed >= 15


def test_a_rate_that_has_nearly_no_effect_comes_back(data):
    problem = nist.read(data / "nist" / "MGH17.dat")
    result = rlm.least_squares(problem.residual, [0.129353, 0.904561, -0.189914, 0.00408, 2.3712])
    assert result.cost == pytest.approx(np.sum(problem.residual(problem.certified) ** 2) / 2)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("CSAIL", 31.70), ("intel", 52.35), ("parking-garage", 1.263), ("sphere2500", 1687)],
)
def test_pose_graphs(data, name, optimum):
    result = pose_graph.optimise(pose_graph.read_g2o(data / "pose-graphs" / f"{name}.g2o"))
    assert result.success
    assert float(f"{2 * result.cost:.4g}") == optimum


def test_a_graph_that_must_turn_as_a_whole_does_not_stop_short(data, monkeypatch):
    """Gauss-Newton takes that turn for a stiff one, since it turns all the residuals too."""
    chordal, poses = pose_graph.chordal_start, rlm.manifolds.RigidMotions(3)

    def with_the_held_pose_turned(matrix, d):
        start = chordal(matrix, d)
        start[0] = poses.exp(start[0], poses.project(start[0], 0.3 * np.eye(3, 4, 1)))
        return start

    monkeypatch.setattr(pose_graph, "chordal_start", with_the_held_pose_turned)
    result = pose_graph.optimise(pose_graph.read_g2o(data / "pose-graphs" / "sphere2500.g2o"))
    assert 2 * result.cost == pytest.approx(1687.0058, abs=2e-3)


@pytest.mark.slow
def test_ladybug(data):
    scene = bundle_adjustment.read_bal(data / "bundle" / "ladybug-49.txt.gz")
    functions = bundle_adjustment.residual, scene.start, bundle_adjustment.jacobian
    assert rlm.check_jacobian(*functions, args=(scene,)).passed
    result = bundle_adjustment.adjust(scene, tol=1e-6)
    assert result.success
    assert 13_344 < result.cost <= 13_345
    assert result.report.iterations <= 30
    assert "have grown until they lost most of their effect" in result.message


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
