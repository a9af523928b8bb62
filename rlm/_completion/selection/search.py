"""The best ridge, rank and bias ridge for one kind of model, by held-out error.

Every fit starts from a neighbour's. The ridge comes down from where it hides every component, and
then each choice is varied in turn for as long as that helps.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlm._completion.problem.hyperparameters import PartialHyperparameters
from rlm._completion.selection.holdout import Fold, Sketch
from rlm._solvers.monitor import Session
from rlm._typing import Floats

_RIDGE_STEP = 0.6
_LOWEST_RIDGE = 1e-5  # of the highest; if the error still falls there, the best ridge is none
_BIAS_STEP = 4.0
_BIAS_RANGE = (1e-3, 2e3)  # times the mean weight
_WORTH_IT = 3e-4  # the relative gain in error that justifies a change
_PARSIMONY = 1e-3  # and the loss that a lower rank is allowed


@dataclass(frozen=True)
class Trial:
    rank: int
    ridge: float
    bias_ridge: float | None
    error: float
    sketches: tuple[Sketch, ...]


class Search:
    """`best` is good to use at any time, so that a limit may cut the search short."""

    def __init__(
        self,
        folds: list[Fold],
        request: PartialHyperparameters,
        rank: int,
        bias_ridge: float | None,
        session: Session,
        rng: np.random.Generator,
    ) -> None:
        self.folds = folds
        self.curve: dict[float, float] = {}
        self._request, self._session = request, session
        starts = [fold.start(rank, bias_ridge, rng) for fold in folds]
        highest = max(ridge for _, ridge in starts)
        self._lowest = _LOWEST_RIDGE * highest
        guess = Trial(rank, highest, bias_ridge, math.inf, tuple(sketch for sketch, _ in starts))
        self.best = self._refitted(
            replace(guess, ridge=max(_RIDGE_STEP * highest, request.ridge or 0))
        )

    def descend(self) -> None:
        """Follows the ridge down to the one asked for, or until the error has clearly turned."""
        trial, asked, rises = self.best, self._request.ridge, 0
        self.curve[trial.ridge] = trial.error
        while trial.ridge > (asked or 0) and rises < 2:
            lower = max(_RIDGE_STEP * trial.ridge, asked or 0)
            previous, trial = (
                trial,
                self._tried(trial, ridge=lower if lower > self._lowest else asked or 0.0),
            )
            self.curve[trial.ridge] = trial.error
            if trial.error <= self.best.error:
                self.best, rises = trial, 0
            elif trial.error > previous.error:
                rises += 1 if trial.error < 1.005 * self.best.error else 2
        if asked is not None:
            self._choose_bias_ridge()
            self._choose_rank()
            while self.best.ridge > asked:
                lower = 0.2 * self.best.ridge
                self.best = self._tried(
                    self.best, ridge=lower if lower > max(self._lowest, asked) else asked
                )

    def refine(self, least_gain: float | None) -> None:
        """A lower rank must gain `least_gain`; given None, it need only not lose."""
        self._choose_bias_ridge()
        for _ in range(3):
            before = self.best
            self._choose_ridge()
            self._choose_rank(least_gain)
            if self.best.error > (1 - 10 * _WORTH_IT) * before.error:
                break
            self._choose_bias_ridge()

    def needs_more_than(self, rank: int) -> bool:
        """Whether the last third of so many components still earned their place."""
        if self.best.rank < rank:
            return False
        errors = self._errors_by_rank()
        return bool(errors[-1] < 0.995 * errors[2 * (len(errors) - 1) // 3])

    def _choose_ridge(self) -> None:
        if self._request.ridge is None:
            self._walk("ridge", math.sqrt(_RIDGE_STEP), self._lowest, math.inf)

    def _choose_bias_ridge(self) -> None:
        if self._request.bias_ridge is None:
            lowest, highest = (x * self.folds[0].observed.scaling.weight_unit for x in _BIAS_RANGE)
            self._walk("bias_ridge", 1 / _BIAS_STEP, lowest, highest)

    def _choose_rank(self, least_gain: float | None = None) -> None:
        if self._request.rank is not None:
            return
        errors = self._errors_by_rank()
        rank = 1 + int(np.argmax(errors <= (1 + _PARSIMONY) * errors.min()))
        if rank < self.best.rank:
            trial = self._tried(self.best, rank=rank)
            if (
                trial.error
                <= (1 + 2 * _PARSIMONY if least_gain is None else 1 - least_gain) * self.best.error
            ):
                self.best = trial

    def _walk(self, name: str, step: float, lowest: float, highest: float) -> None:
        """Multiplies or divides one choice by `step` while that helps. Below `lowest` comes 0."""
        steps = [step, 1 / step]
        while (value := getattr(self.best, name)) and value <= highest:
            # Further sweeps alone may help a little, so at first both directions must compete.
            trials = {
                x: self._tried(self.best, **{name: value * x if value * x > lowest else 0.0})
                for x in steps
            }
            step = min(trials, key=lambda x: trials[x].error)
            if not trials[step].error < (1 - _WORTH_IT) * self.best.error:
                break
            self.best, steps = trials[step], [step]

    def _errors_by_rank(self) -> Floats:
        each = [f.squares_by_rank(s) for f, s in zip(self.folds, self.best.sketches, strict=True)]
        shortest = min(map(len, each))
        return np.asarray(np.sqrt(sum(squares[:shortest] for squares in each)))

    def _tried(self, neighbour: Trial, **changes: Any) -> Trial:
        self._session.check()
        observed = self.folds[0].observed
        self._session.tell(
            "choosing on held-out entries", self.best.error / observed.scaling.value_unit
        )
        return self._refitted(replace(neighbour, **changes))

    def _refitted(self, trial: Trial) -> Trial:
        sketches = tuple(
            fold.refit(sketch, trial.rank, trial.ridge, trial.bias_ridge)
            for fold, sketch in zip(self.folds, trial.sketches, strict=True)
        )
        error = math.sqrt(sum(x.squares for x in sketches) / sum(x.weight for x in self.folds))
        return replace(trial, error=error if math.isfinite(error) else math.inf, sketches=sketches)
