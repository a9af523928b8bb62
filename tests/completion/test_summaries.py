"""What a person sees of a fit: its printed summary, and the plot of its convergence."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import rlm
from rlm.datasets import planted_matrix

NOISY = planted_matrix((60, 40), 2, 5, noise=0.1)


def drawn(result):
    ax = rlm.plot.convergence(result, Figure().add_subplot())
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.mark.parametrize("options", [{}, {"loss": "cauchy"}, {"rank": 2, "ridge": 0.5}])
def test_the_convergence_plot_has_a_point_for_every_step(options):
    model = rlm.complete(NOISY.triplets, **options)
    lines = drawn(model)
    points = {stage: np.count_nonzero(~np.isnan(values)) for stage, values in lines.items()}
    assert points.pop("iterations") == model.report.iterations
    assert sum(points.values()) == model.report.als_steps > 1


def test_the_last_point_is_the_residual_over_the_data():
    rows, cols, values = NOISY.triplets
    model = rlm.complete(NOISY.triplets, 2, ridge=0.5, biases=False)
    share = np.linalg.norm(model.predict(rows, cols) - values) / np.linalg.norm(values)
    assert drawn(model)["iterations"][-1] == pytest.approx(share)


def test_a_loaded_model_has_the_same_plot(tmp_path):
    model = rlm.complete(NOISY.triplets)
    model.save(tmp_path / "model.rlm")
    np.testing.assert_equal(drawn(rlm.load(tmp_path / "model.rlm")), drawn(model))


def test_a_summary_states_the_rank_that_the_fit_has():
    limited = rlm.complete(NOISY.triplets, 6, ridge=3, biases=False)
    assert f"rank {np.count_nonzero(limited.s)} (6 allowed)" in str(limited)
    crushed = rlm.complete(NOISY.triplets, 2, ridge=1e4, biases=True)
    assert "offsets alone" in str(crushed)
    assert "rank" not in str(crushed)
