"""What the loop asks of a problem."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

from rlm._typing import Floats


@dataclass(frozen=True)
class Step:
    """A solution s of (H + damping) s = −gradient, in the problem's own units."""

    vector: Any
    norm: float
    """The step's length, in the metric of the damping."""
    predicted_decrease: float
    inner_iterations: int = 0
    solved: bool = True
    """False if an inner solver gave up early, so that more could have been predicted."""
    exact: bool = True
    """False if it is not that solution at all, but a rival method's step."""
    end: Any = None
    """The iterate at its end, if a line search has been there already."""


class Measured(Protocol):
    """A problem may work in units of its own. Only the `stated_` figures are in the user's."""

    @property
    def cost(self) -> float: ...

    @property
    def residual_norm(self) -> float: ...

    @property
    def data_norm(self) -> float:
        """The size against which the residual counts as small."""

    @property
    def stated_cost(self) -> float:
        """The objective as the user posed it, even where `cost` is a stand-in on the way there."""

    @property
    def stated_grad_norm(self) -> float: ...


class Iterate(Measured, Protocol):
    """A point with its cost and its local model. The point never changes."""

    @property
    def point(self) -> Any:
        """The point alone, which keeps none of the local model's memory alive."""

    @property
    def curvature(self) -> float:
        """A typical eigenvalue of J*J, in the metric of the damping."""

    def stated_norm(self, step: Step) -> float: ...

    def solve(self, damping: float) -> Step | None:
        """The step with this damping, or None if the damped system has no usable solution."""

    def retract(self, step: Step) -> Self:
        """The iterate at the retraction of `step`."""

    def hides_decrease(self, amount: float) -> bool:
        """Whether the cost can fall by over `amount` in a way that `solve` does not see."""


class VectorIterate(Iterate, Protocol):
    """An iterate for the rival methods. Its tangents are arrays, with the usual inner product."""

    @property
    def gradient(self) -> Floats: ...

    def normal_product(self, tangent: Floats) -> Floats:
        """Multiplies `tangent` by J*J."""


class TangentIterate(VectorIterate, Protocol):
    """An iterate for those rival methods that work on any manifold."""

    @property
    def deadline(self) -> float: ...

    @property
    def typical_distance(self) -> float:
        """How far apart two points of interest may lie."""

    def hessian_product(self, tangent: Floats) -> Floats:
        """Multiplies `tangent` by the Riemannian Hessian of the cost."""

    def carried(self, tangent: Floats, origin: Self) -> Floats:
        """Transports a tangent vector at `origin` by projecting it on the tangent space here."""
