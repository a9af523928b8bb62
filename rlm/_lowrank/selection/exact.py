"""Data of exactly low rank needs no ridge. A *probe* is a fit without one, which gives up early."""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.diagnostics.values import HEAVY_TAIL
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.fit.policy import WHILE_EXACT, Patience
from rlm._lowrank.fit.starts import run_start
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.export import export_factors, import_state
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.policy import LEARNING, PROBE
from rlm._lowrank.selection.task import Task, make_plan, pose
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.posterior import outer_products, unpack
from rlm._optimize.report import Status
from rlm._optimize.restarts import Run
from rlm._typing import Floats

_INEXACT = (Status.STATIONARY, Status.STALLED, Status.DIVERGED, Status.GRAD_TARGET)


class Probe(NamedTuple):
    rank: int
    standardize: bool
    patience: Patience = WHILE_EXACT
    start: Estimate | None = None
    misfit: float = 0.0
    """The RMS error of `start`, on standardised columns if the probe's are."""
    direct: bool = False
    """Whether to take the components above that noise for all there are, and skip the path."""
    spread: float = math.inf
    """Of the data, in the unit of `misfit`."""

    def state(self, problem: Problem) -> State | None:
        """On the ridge path, at the spectral norm that its residual would have as noise."""
        if self.start is None:
            return None
        dataset, biases = problem.dataset, problem.hyperparameters.biases
        start = self.start if biases else self.start.without_offsets()
        state = import_state(problem.space, start, biases)
        level = dataset.noise_edge(self.misfit / dataset.units.value_unit * math.sqrt(dataset.size))
        if self.direct:
            above_noise = int(np.count_nonzero(state.sizes * dataset.density > level))
            return state.leading(max(1, above_noise))
        return state._replace(level=level)


def try_probe(probe: Probe, earlier: Dataset | None, task: Task, context: Context) -> Plan | None:
    """The plan of the exact fit with its first start done, or None if there is no such fit."""
    plan = _run_probe(probe, earlier, task, context)
    if plan is None or not probe.standardize or task.asked.standardize is not None:
        return plan
    # The columns were standardised only to find it sooner, so it is refitted in their own units.
    assert plan.first_run is not None
    start = export_factors(plan.problem.space, plan.first_run.point)
    probe = Probe(probe.rank, standardize=False, start=start, direct=True)
    return _run_probe(probe, plan.problem.dataset, task._replace(init=None), context)


def _run_probe(probe: Probe, earlier: Dataset | None, task: Task, context: Context) -> Plan | None:
    plainest = task.asked.plainest(probe.rank)._replace(standardize=probe.standardize)
    problem = pose(task.entries, plainest, context, earlier)
    start = task.init or probe.state(problem)
    plan = make_plan(problem, start, task, context, Findings(), settled=False)
    run = run_start(plan, 0, context.session, probe.patience)
    if run.stop.status is Status.INTERRUPTED:
        context.session.interrupt()
    if not _is_an_answer(probe, run, problem.dataset, task.asked):
        return None
    return plan._replace(first_run=run, lowers_rank=task.asked.rank is None)


def probe_rank(dataset: Dataset, asked: PartialHyperparameters, wanted: int = 0) -> int:
    """`wanted` is 0 if nothing has been learnt."""
    evidence = PROBE.testable if wanted else PROBE.evidence
    wanted = max(LEARNING.first_rank, wanted)
    return asked.rank or max(1, min(wanted, evident_rank(dataset, evidence)))


def may_hide_exact_fit(dataset: Dataset, found: int, sample: Floats) -> bool:
    """Whether learning could have missed one of the rank `found`. `sample` is of the values."""
    rows, cols = (int(np.count_nonzero(counts == 1)) for counts in dataset.counts)
    return dataset.size <= PROBE.small or (
        evident_rank(dataset, PROBE.safe) <= found
        and dataset.size < PROBE.dense * math.prod(dataset.shape)
        and dataset.total(rows) + cols <= PROBE.lonely * sum(dataset.shape)
        and dataset.largest_value <= HEAVY_TAIL
        and len(np.unique(dataset.joined(sample))) > PROBE.levels
    )


def _is_an_answer(
    probe: Probe, run: Run[State], dataset: Dataset, asked: PartialHyperparameters
) -> bool:
    """False if the probe met noise, or fits the entries only because they are so few."""
    misfit = math.sqrt(2 * run.cost / dataset.units.weight_unit / dataset.size)
    if run.stop.status in _INEXACT or (
        run.stop.status is Status.EXACT_FIT and misfit > PROBE.remainder * probe.spread
    ):
        return False
    if asked.ridge == 0 and (asked.rank or not run.stop.converged):
        return True
    found = max(1, int(np.count_nonzero(run.point.sizes)))
    return found <= evident_rank(dataset, 1.0 if run.stop.converged else PROBE.safe)


def leaves_gaps_open(plan: Plan) -> bool:
    """Whether the exact fit does not settle some row, of a table or with entries enough.

    That happens where a few columns are sums of others, and the rest of the table is noisy.
    """
    run, dataset = plan.first_run, plan.problem.dataset
    assert run is not None
    rank = run.point.live_rank
    if not run.stop.converged or rank < 2:
        return False
    right = run.point.factors.components(COLUMNS)[:, :rank]
    lengths = np.linalg.norm(right, axis=1, keepdims=True)
    basis = np.linalg.qr(right / np.where(lengths > 0, lengths, 1))[0]  # free of the lines' units
    ones = dataset.by_row.new_per_entry(np.float64)
    ones.fill(1)
    grams = unpack(dataset.weighted_sums(ROWS, ones, outer_products(basis, rank)), rank)
    if dataset.density < PROBE.dense:  # a short row is then no surprise, and gets a warning
        grams = grams[dataset.counts[ROWS] >= rank]
    return dataset.anywhere(np.any(np.linalg.matrix_rank(grams, hermitian=True) < rank))


def evident_rank(dataset: Dataset, evidence: float) -> int:
    """The highest whose degrees of freedom the entries outnumber by the factor `evidence`."""
    ranks = np.arange(1, min(dataset.shape) + 1)
    return int(np.count_nonzero(evidence * ranks * (sum(dataset.shape) - ranks) < dataset.size))
