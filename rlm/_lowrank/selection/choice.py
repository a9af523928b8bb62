"""Hyperparameters to learn under, and hyperparameters from what was learnt."""

from dataclasses import replace

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    RidgeScaling,
)
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.selection.evidence import Belief, noise_edge
from rlm._lowrank.selection.policy import LEARNING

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


def for_learning(asked: PartialHyperparameters, standardize: bool) -> Hyperparameters:
    """The ridges are placeholders. A standardised column's offset is free, as its origin is."""
    scaling = RidgeScaling("blend", col_offsets=0.0 if standardize else 1.0)
    rank = asked.rank or LEARNING.first_rank
    return Hyperparameters(rank, 1.0, asked.biases is not False, 1.0, scaling, standardize)


def learnt(problem: Problem, belief: Belief, asked: PartialHyperparameters) -> Hyperparameters:
    """What is `asked` for, and for the rest what comes nearest to `belief`."""
    observed, ridges, (_, _, biases, _, form, standardize) = (
        problem.observed,
        np.sort(belief.ridges),
        problem.hyperparameters,
    )
    rank, scaling = asked.rank or max(1, len(ridges)), observed.scaling
    if len(ridges) == 0:
        ridges = np.array([2 * observed.spectral_bound(observed.data_norm) or 1.0])
    elif len(ridges) < rank:  # the rest are to stay zero
        ridges = np.append(ridges, max(2 * noise_edge(observed, belief.noise), ridges[-1]))
    of_rows, of_cols = scaling.turned(*belief.bias_ridges or (0.0, 0.0))
    if asked.ridge_scaling is None:
        ratio = _rounded(of_cols / of_rows) if biases and asked.bias_ridge is None else 1.0
        components = tuple(_rounded(x / ridges[-1]) for x in ridges)
        components = components[: components.index(1.0) + 1]
        form = RidgeScaling("blend", components, form.col_offsets * ratio if biases else 1.0)
        ridge = _rounded(ridges[-1]) * observed.ridge_unit
    else:
        form, live = asked.ridge_scaling, ridges[: max(1, len(belief.ridges))]
        ridge = _rounded(live.sum() / form.of_components(len(live)).sum())
        ridge *= observed.with_weights(form.lines).ridge_unit
        if biases:
            of_rows, needed = _one_bias_ridge(problem, belief, (of_rows, of_cols), form.col_offsets)
            biases = asked.biases or needed
    if asked.ridge is not None:
        # With too little ridge, a component adds more noise than signal once it is shrunk by half.
        ridge, pulls = asked.ridge, np.sort(belief.ridges) - asked.ridge / observed.ridge_unit
        sizes = np.sqrt(belief.shares * belief.noise * observed.size * observed.density)
        rank = asked.rank or max(1, int(np.count_nonzero(pulls < sizes)))
    bias_ridge = _rounded(of_rows) * scaling.weight_unit
    bias_ridge = bias_ridge if asked.bias_ridge is None else asked.bias_ridge
    chosen = Hyperparameters(rank, ridge, biases, bias_ridge * biases, form, standardize)
    return observed.comm.allgather(chosen)[0]


def _one_bias_ridge(
    problem: Problem, belief: Belief, ridges: tuple[float, float], col_offsets: float
) -> tuple[float, bool]:
    """The one that gives the same penalty, and whether the offsets matter at all."""
    observed, scaling = problem.observed, problem.observed.scaling
    offsets = belief.factors.offsets
    assert offsets is not None
    mean = scaling.mean / scaling.value_unit + float(offsets[1].mean())
    rows, cols = scaling.outward(offsets[0], offsets[1] - offsets[1].mean())
    origins = np.where(problem.columns.constant, 0, problem.columns.origins) / scaling.value_unit
    own = np.array([observed.comm.sum(float(rows @ rows)), cols @ cols])
    whole = np.array([own[0], np.sum((cols + origins - origins.mean()) ** 2)])
    variance = mean**2 + float(whole @ (1 / np.array(scaling.turned(*observed.shape))))
    needed = variance > _NEGLIGIBLE_OFFSETS * belief.noise or problem.columns.constant.any()
    return float(own @ ridges / (whole @ (1, col_offsets) + 1e-200)), bool(needed or origins.any())


def _rounded(number: float) -> float:
    """More digits would be noise, and would differ with the order of the sums."""
    return float(f"{number:.3g}")
