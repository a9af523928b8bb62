"""Where the factor model's chain starts: the optimum of `complete`, on the same sorted entries."""

import math
from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded_rank
from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.plan import Fit
from rlm._lowrank.model.export import export_factors, import_state
from rlm._lowrank.pipeline import find_optimum
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters, RidgeScaling
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.selection.task import Task
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.space import FactorSpace
from rlm._optimize.monitor import Session
from rlm._optimize.report import Status
from rlm._posterior.policy import FACTORS
from rlm._runtime.threads import threads_for
from rlm._typing import Floats

_NOISE_SAMPLE = 20_000  # entries


class ChainStart(NamedTuple):
    """All is in the dataset's units, with the user's rows and columns."""

    dataset: Dataset
    rank: int
    """Of the draws. The optimum may have fewer components."""
    factors: tuple[Floats, Floats]
    offsets: tuple[Floats, Floats]
    noise: float
    """The variance that the optimum leaves."""
    is_standardized: bool
    has_uneven_noise: bool
    """Whether the optimum found the columns' noise to follow their spreads."""
    warnings: list[str]


def find_start(
    entries: Triplets,
    labels: BothLabels,
    rank: int | None,
    duplicates: str,
    session: Session,
    threads: int,
) -> ChainStart:
    """It has a seed of its own, so that every seed samples from the same posterior."""
    rng = np.random.default_rng(0)
    task = Task(entries, labels, PartialHyperparameters(rank), duplicates=duplicates)
    fit = find_optimum(task, Context(session.with_settings(callback=None), rng, threads))
    rank = rank or _rank_for_draws(fit)
    has_units = fit.problem.hyperparameters.standardize
    standardize = has_units and _spreads_differ_widely(fit.problem.dataset)
    dataset = _dataset_for_draws(fit, rank, standardize, threads)

    space, state = fit.problem.space, fit.state
    estimate = export_factors(space, state)
    if dataset is not fit.problem.dataset:
        space = FactorSpace(dataset)
        state = import_state(space, estimate, with_offsets=True).leading(fit.state.live_rank)
    some = dataset.entries.take(slice(None, None, 1 + dataset.size // _NOISE_SAMPLE))
    errors = estimate.at(some.rows, some.cols, 1) - some.values
    errors /= dataset.units.column_scales[some.cols]
    noise = max(float(np.average(errors**2, weights=some.weights)), FACTORS.least_noise)
    return ChainStart(
        dataset,
        rank,
        _factors(space, state, rank),
        _offsets(dataset, state),
        noise,
        standardize,
        has_units,
        _warnings(fit, labels),
    )


def _rank_for_draws(fit: Fit) -> int:
    """Exact data needs no spare components. Otherwise they fill the last vector."""
    used = int(np.count_nonzero(fit.state.sizes))
    if fit.winner.run.stop.status is Status.EXACT_FIT:
        return max(1, used)
    wanted = used + FACTORS.spare_rank
    return min(8 * math.ceil((wanted + 2) / 8) - 2, *fit.problem.dataset.layout.shape)


def _spreads_differ_widely(dataset: Dataset) -> bool:
    """Or the means, beside them."""
    assert dataset.moments is not None
    varies = dataset.moments.deviations > 0
    spreads, means = dataset.moments.deviations[varies], dataset.moments.means[varies]
    if not len(spreads):
        return True
    return bool(max(spreads.max(), means.std()) > FACTORS.unlike_spreads * spreads.min())


def _dataset_for_draws(fit: Fit, rank: int, standardize: bool, threads: int) -> Dataset:
    """The optimum's own, unless that has other units or origins, or lacks constant columns."""
    dataset = fit.problem.dataset
    with_free_offsets = fit.problem.hyperparameters._replace(
        rank=rank, biases=True, standardize=standardize, ridge_scaling=RidgeScaling(col_offsets=0.0)
    )
    threads = threads_for(dataset.size * padded_rank(with_free_offsets.width), threads)
    return pose_problem(dataset.entries, with_free_offsets, threads, earlier=dataset).dataset


def _factors(space: FactorSpace, state: State, rank: int) -> tuple[Floats, Floats]:
    """With equal mean squares on the two sides, as their priors expect."""
    (U, s, V), layout = space.svd(state), space.dataset.layout
    left, right = layout.outward(U[:, :rank] * np.sqrt(s[:rank]), V[:, :rank] * np.sqrt(s[:rank]))
    m, n = layout.shape
    return left * (m / n) ** 0.25, right * (n / m) ** 0.25


def _offsets(dataset: Dataset, state: State) -> tuple[Floats, Floats]:
    """The columns' carry the mean."""
    layout = dataset.layout
    b, c = state.factors.offsets or map(np.zeros, dataset.own_shape)
    rows, cols = layout.turned(b, c)
    return (
        layout.with_empty_lines(ROWS, rows - rows.mean()),
        layout.with_empty_lines(COLUMNS, cols - cols.mean()) + (rows.mean() + cols.mean()),
    )


def _warnings(fit: Fit, labels: BothLabels) -> list[str]:
    """Those about the values. What the pattern leaves open will show in the spreads."""
    messages = [x.message for x in fit.findings.warnings if x.holds_for_any_model]
    moments = fit.problem.dataset.moments
    if fit.problem.hyperparameters.standardize and moments and not moments.counts.all():
        messages.append(
            "The columns seem to have units of their own, and "
            f"{labels[COLUMNS].name(moments.counts.argmin())!r} has no entry to show its unit. "
            "Its values and intervals hold only if that is a typical one."
        )
    return messages
