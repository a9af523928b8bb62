"""Hyperparameters to learn under, and hyperparameters from what was learnt."""

from dataclasses import replace

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.engines.variational import VariationalFit
from rlm._lowrank.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    RidgeScaling,
)
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.policy import LEARNING
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Floats

_NEGLIGIBLE_OFFSETS = 0.01  # of the noise's variance


def with_capped_weights(entries: Triplets) -> Triplets:
    """The learning takes a weight for a precision, which a weight for emphasis is not."""
    if (weights := entries.weights) is None:
        return entries
    usual = entries.comm.agreed(
        float(np.exp(entries.comm.sum(float(np.log(weights).sum())) / entries.whole_size))
    )
    if not entries.comm.any(weights.max(initial=0) > LEARNING.heaviest * usual):
        return entries
    return replace(entries, weights=np.minimum(weights, LEARNING.heaviest * usual))


def for_learning(
    asked: PartialHyperparameters, standardize: bool, lines: str = "blend"
) -> Hyperparameters:
    """The ridges are placeholders. A standardised column's offset is free, as its origin is."""
    scaling = RidgeScaling(lines, col_offsets=0.0 if standardize else 1.0)
    rank = asked.rank or LEARNING.first_rank
    return Hyperparameters(rank, 1.0, asked.biases is not False, 1.0, scaling, standardize)


def from_learning(
    problem: Problem, fit: VariationalFit, asked: PartialHyperparameters
) -> Hyperparameters:
    """What is `asked` for, and for the rest what comes nearest to `fit`."""
    dataset, space, ridges = problem.dataset, problem.space, np.sort(fit.ridges)
    _, _, biases, _, form, standardize = problem.hyperparameters
    rank = asked.rank or max(1, len(ridges))
    if len(ridges) == 0:
        ridges = np.array([2 * space.spectral_bound(dataset.data_norm) or 1.0])
    elif len(ridges) < rank:  # the rest are to stay zero
        ridges = np.append(ridges, max(2 * space.noise_edge(fit.noise), ridges[-1]))
    of_rows, of_cols = dataset.layout.turned(*fit.bias_ridges or (0.0, 0.0))
    if asked.ridge_scaling is None:
        ratio = rounded(of_cols / of_rows) if biases and asked.bias_ridge is None else 1.0
        components = shared_out(ridges)
        form = RidgeScaling("blend", components, form.col_offsets * ratio if biases else 1.0)
        ridge = rounded(ridges[-1]) * space.ridge_unit
    else:
        form, live = asked.ridge_scaling, ridges[: max(1, len(fit.ridges))]
        ridge = rounded(live.sum() / form.of_components(len(live)).sum())
        ridge *= FactorSpace.weighted_by(form.lines, dataset).ridge_unit
        if biases:
            of_rows, needed = _one_bias_ridge(problem, fit, (of_rows, of_cols), form.col_offsets)
            biases = asked.biases or needed
    if asked.ridge is not None:
        # With too little ridge, a component adds more noise than signal once it is shrunk by half.
        ridge, pulls = asked.ridge, np.sort(fit.ridges) - asked.ridge / space.ridge_unit
        sizes = np.sqrt(fit.shares * fit.noise * dataset.size * dataset.density)
        rank = asked.rank or max(1, int(np.count_nonzero(pulls < sizes)))
    bias_ridge = rounded(of_rows) * dataset.units.weight_unit
    bias_ridge = bias_ridge if asked.bias_ridge is None else asked.bias_ridge
    chosen = Hyperparameters(rank, ridge, biases, bias_ridge if biases else 0.0, form, standardize)
    return dataset.agreed_object(chosen)


def _one_bias_ridge(
    problem: Problem, fit: VariationalFit, ridges: tuple[float, float], col_offsets: float
) -> tuple[float, bool]:
    """The one that gives the same penalty, and whether the offsets matter at all."""
    dataset, units, layout = problem.dataset, problem.dataset.units, problem.dataset.layout
    offsets = fit.factors.offsets
    assert offsets is not None
    mean = units.mean / units.value_unit + float(offsets[1].mean())
    rows, cols = layout.outward(offsets[0], offsets[1] - offsets[1].mean())
    origins = np.where(units.columns.constant, 0, units.columns.origins) / units.value_unit
    own = np.array([dataset.total(float(rows @ rows)), cols @ cols])
    whole = np.array([own[0], np.sum((cols + origins - origins.mean()) ** 2)])
    variance = mean**2 + float(whole @ (1 / np.array(layout.turned(*dataset.shape))))
    needed = variance > _NEGLIGIBLE_OFFSETS * fit.noise or units.columns.constant.any()
    return float(own @ ridges / (whole @ (1, col_offsets) + 1e-200)), bool(needed or origins.any())


def shared_out(ridges: Floats) -> tuple[float, ...]:
    """Ascending ridges as the `components` of a `RidgeScaling`: each over the last."""
    components = tuple(rounded(x / ridges[-1]) for x in ridges)
    return components[: components.index(1.0) + 1]


def rounded(number: float) -> float:
    """More digits would be noise, and would differ with the order of the sums."""
    return float(f"{number:.3g}")
