"""Data of exactly low rank needs no ridge. A *probe* is a fit without one, which gives up early."""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.fit.context import FitState
from rlm._lowrank.fit.policy import WHILE_EXACT, Patience
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import Observed
from rlm._lowrank.selection.policy import LEARNING, PROBE, TABLE
from rlm._manifolds.fixed_rank import truncated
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

    def state(self, problem: Problem) -> FitState | None:
        """On the ridge path, at the spectral norm that its residual would have as noise."""
        if self.start is None:
            return None
        observed, start = problem.observed, self.start
        point, offsets = (start if problem.bias_ridges else start.without_offsets()).inward(problem)
        norm = self.misfit / observed.scaling.value_unit * math.sqrt(observed.size)
        level = observed.noise_edge(norm)
        if self.direct:
            kept = max(1, int(np.count_nonzero(point.s * observed.density > level)))
            return FitState(truncated(point, kept), offsets)
        return FitState(point, offsets, level)


def probe_rank(observed: Observed, asked: PartialHyperparameters, wanted: int = 0) -> int:
    """`wanted` is 0 if nothing has been learnt."""
    evidence = PROBE.testable if wanted and observed.size > PROBE.tiny else PROBE.evidence
    wanted = max(LEARNING.first_rank, wanted)
    return asked.rank or max(1, min(wanted, evident_rank(observed, evidence)))


def may_hide_exact_fit(observed: Observed, found: int, sample: Floats) -> bool:
    """Whether learning could have missed one of the rank `found`. `sample` is of the values."""
    rows, cols = (int(np.count_nonzero(counts == 1)) for counts in observed.counts)
    return observed.size <= PROBE.small or (
        evident_rank(observed, PROBE.scarce) <= found
        and observed.size < PROBE.dense * math.prod(observed.shape)
        and observed.comm.sum(rows) + cols <= PROBE.lonely * sum(observed.shape)
        and observed.largest_value <= TABLE.heavy_tail
        and len(np.unique(observed.comm.joined(sample))) > PROBE.levels
    )


def answers(
    probe: Probe, run: Run[FitState], observed: Observed, asked: PartialHyperparameters
) -> bool:
    """False if the probe met noise, or fits the entries only because they are so few."""
    misfit = math.sqrt(2 * run.cost / observed.scaling.weight_unit / observed.size)
    if run.stop.status in _INEXACT or (
        run.stop.status is Status.EXACT_FIT and misfit > PROBE.remainder * probe.spread
    ):
        return False
    if asked.ridge == 0 and (asked.rank or not run.stop.converged):
        return True
    found = max(1, int(np.count_nonzero(run.point.point.s)))
    return found <= evident_rank(observed, 1.0 if run.stop.converged else PROBE.safe)


def evident_rank(observed: Observed, evidence: float) -> int:
    """The highest whose degrees of freedom the entries outnumber by the factor `evidence`."""
    ranks = np.arange(1, min(observed.shape) + 1)
    return int(np.count_nonzero(evidence * ranks * (sum(observed.shape) - ranks) < observed.size))
