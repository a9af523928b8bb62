"""The two rules for the damping λ and its multiplier μ."""

from dataclasses import dataclass

from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.rules.base import Rule, require_share


@dataclass(frozen=True)
class Constants:
    """The `options` of both rules, with the values of the paper's experiments."""

    eta: float = 0.2
    beta: float = 5.0
    mu_min: float = 0.1
    nonzero_residual: bool = False

    def __post_init__(self) -> None:
        require_share("eta", self.eta)
        if self.beta <= 1:
            raise ValueError(f"option beta must be above 1, not {self.beta}")


class PaperDamping(Rule):
    """λ = μ‖F‖², from Algorithm 1 of Adachi, Okuno and Takeda."""

    defaults = Constants()

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self.mu = constants.mu_min

    def value(self, at: Iterate) -> float:
        return self.mu * at.residual_norm**2

    def propose(self, at: Iterate) -> tuple[Step | None, float]:
        damping = self.value(at)
        return at.solve(damping), damping

    def accept(self, at: Iterate, step: Step, ratio: float) -> None:
        if not self.constants.nonzero_residual:
            self.mu = max(self.constants.mu_min, self.mu / self.constants.beta)

    def reject(self, at: Iterate, step: Step | None, ratio: float) -> None:
        self.mu *= self.constants.beta


class ScaleFreeDamping(PaperDamping):
    """λ = μ · curvature · (‖F‖ / ‖data‖)², which does not depend on the data's size or units."""

    defaults = Constants(mu_min=1e-8)
    trusts_gradient = True
    _FIRST_MU = 1e-2
    _CURVATURE_SHARE = 0.3

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self.mu = max(constants.mu_min, self._FIRST_MU)

    def value(self, at: Iterate) -> float:
        return self.mu * at.curvature * (at.residual_norm / at.data_norm) ** 2

    def reject(self, at: Iterate, step: Step | None, ratio: float) -> None:
        """Raises μ by β or more. μ may be so small that a factor of β would not alter the step."""
        if step is None:
            self.mu *= self.constants.beta**2
            return
        growth = self.constants.beta
        if (value := self.value(at) * step.norm**2) > 0:
            # λ rises to a share of the model's curvature along the failed step.
            growth = max(growth, self._CURVATURE_SHARE * 2 * step.predicted_decrease / value)
        self.mu *= growth
