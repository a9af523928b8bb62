"""What tells one method from another: how it makes a step, and what it learns from the outcome."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from rlm._optimize.iterate import Step


class Rule(ABC):
    defaults: ClassVar[Any]
    """A frozen dataclass of the method's `options`."""
    trusts_gradient = False
    """Whether a step too small for the cost to judge may be judged by the gradient."""

    def __init__(self, constants: Any) -> None:
        self.constants = constants

    @property
    def eta(self) -> float:
        """The least gain ratio at which a step is taken."""
        return float(self.constants.eta)

    @abstractmethod
    def propose(self, at: Any) -> tuple[Step | None, float]:
        """A step, or None if there is none, and the damping that it was made with."""

    @abstractmethod
    def accept(self, at: Any, step: Step, ratio: float) -> None: ...

    @abstractmethod
    def reject(self, at: Any, step: Step | None, ratio: float) -> None: ...


def require_share(name: str, value: float) -> None:
    if value >= 1:
        raise ValueError(f"option {name} must lie between 0 and 1, not {value}")
