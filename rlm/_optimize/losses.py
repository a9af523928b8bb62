"""Robust losses, as SciPy names them: the cost is ½ Σ C² ρ(z), with z = (f / C)²."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlm import _checks
from rlm._core import losses
from rlm._typing import Floats

NAMES = ("linear", *losses.NAMES)


@dataclass(frozen=True)
class Loss:
    rho: Callable[[Floats], Any]
    scale: float

    def cost(self, residual: Floats) -> float:
        return self.scale**2 * float(self._at(residual)[0].sum()) / 2

    def weights(self, residual: Floats, caution: float) -> tuple[Floats, Floats]:
        """ρ′, and the weights on J's rows in the model.

        Newton's weights ρ′ + 2 z ρ″ (Triggs et al., 2000) converge fast, but vanish for outliers.
        They are kept above `caution` times ρ′, the safe weights of reweighted least squares.
        """
        _, slope, bend = self._at(residual)
        return slope, np.fmax(slope + 2 * (residual / self.scale) ** 2 * bend, caution * slope)

    def _at(self, residual: Floats) -> Floats:
        """ρ and its first two derivatives at each residual, in three rows."""
        values = np.asarray(self.rho((residual / self.scale) ** 2), np.float64)
        if values.shape != (3, len(residual)):
            raise ValueError(
                f"loss must return ρ, ρ′, ρ″ in the shape {(3, len(residual))}, not {values.shape}"
            )
        return values


def checked_loss(loss: Any, f_scale: float) -> Loss | None:
    """The user's loss, or None for plain least squares."""
    scale = _checks.number("f_scale", f_scale, positive=True)
    if callable(loss):
        return Loss(loss, scale)
    name = _checks.choice("loss", loss, NAMES)
    return None if name == "linear" else Loss(functools.partial(losses.rho, name), scale)
