"""The arguments of `complete` that pose the problem."""

import math
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._typing import Floats


class RidgeScaling(NamedTuple):
    """How the two ridges are shared out. As text: `blend/components=0.2,1/col_offsets=0.5`."""

    lines: str = "none"
    """A line's share of the ridge: "none" for equal, by "count", or a "blend" of the two.

    With "bayes", each line has a learnt share and noise, and the fit is a posterior mean."""
    components: tuple[float, ...] = (1.0,)
    """Each one's factor on the ridge, ascending. The last serves all further components."""
    col_offsets: float = 1.0
    """The columns' factor on the bias ridge."""

    def of_components(self, rank: int) -> Floats:
        return np.take(self.components, np.arange(rank), mode="clip")

    def __str__(self) -> str:
        parts = {"components": self.components, "col_offsets": (self.col_offsets,)}
        numbers = (f"{k}={','.join(map(_text, v))}" for k, v in parts.items() if v != (1.0,))
        return "/".join([self.lines, *numbers])


def _text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def parsed_scaling(text: str) -> RidgeScaling:
    lines, *parts = text.split("/") if isinstance(text, str) else [text]
    _checks.choice("ridge_scaling", lines, ("none", "count", "blend", "bayes"))
    try:
        named = {k: tuple(map(float, v.split(","))) for k, v in (x.split("=") for x in parts)}
        components, (offsets,) = named.pop("components", (1.0,)), named.pop("col_offsets", (1.0,))
        finite = all(0 <= x < math.inf for x in (*components, offsets))
        if finite and not named and components[0] > 0 and list(components) == sorted(components):
            return RidgeScaling(lines, components, offsets)
    except ValueError:
        pass
    raise ValueError(
        "ridge_scaling must be like 'blend/components=0.2,1/col_offsets=0.5', with components "
        f"above 0 that ascend, not {text!r}"
    )


class Hyperparameters(NamedTuple):
    rank: int
    ridge: float
    biases: bool
    bias_ridge: float
    ridge_scaling: RidgeScaling
    standardize: bool

    @property
    def width(self) -> int:
        """The columns of a factor: the offsets take two."""
        return self.rank + 2 if self.biases else self.rank


class PartialHyperparameters(NamedTuple):
    """What the user asks for. None stands for "auto"."""

    rank: int | None = None
    ridge: float | None = None
    biases: bool | None = None
    bias_ridge: float | None = None
    ridge_scaling: RidgeScaling | None = None
    standardize: bool | None = None

    def plainest(self, rank: int) -> Hyperparameters:
        """With all that is left open turned off, and with this rank if none is asked for."""
        return Hyperparameters(
            rank=self.rank or rank,
            ridge=self.ridge or 0.0,
            biases=bool(self.biases),
            bias_ridge=(self.bias_ridge or 0.0) if self.biases else 0.0,
            ridge_scaling=self.ridge_scaling or RidgeScaling(),
            standardize=bool(self.standardize),
        )

    @property
    def is_open(self) -> bool:
        return None in self


def checked_hyperparameters(method: str, **given: Any) -> PartialHyperparameters:
    def checked(name: str, kind: str, check: Any, *limits: int) -> Any:
        value = given[name]
        return None if _checks.is_auto(name, value, kind) else check(name, value, *limits)

    scaling = given["ridge_scaling"]
    if scaling is None or scaling is False:
        scaling = "none"
    asked = PartialHyperparameters(
        checked("rank", "an integer", _checks.integer, 1),
        checked("ridge", "a number", _checks.number),
        checked("biases", "a bool", _checks.flag),
        checked("bias_ridge", "a number", _checks.number),
        None if isinstance(scaling, str) and scaling == "auto" else parsed_scaling(scaling),
        checked("standardize", "a bool", _checks.flag),
    )
    if method != "rlm":
        if asked.rank is None:
            raise ValueError(f"method {method!r} cannot choose the rank; pass one")
        for name, value in list(asked._asdict().items())[1:]:
            if value and value != RidgeScaling():
                raise ValueError(
                    f"method {method!r} solves the plain problem alone; leave out {name}, "
                    "or use method='rlm'"
                )
        return PartialHyperparameters(*asked.plainest(asked.rank))
    if asked.ridge is not None:
        plain = asked.plainest(1)
        asked = asked._replace(ridge_scaling=plain.ridge_scaling, standardize=plain.standardize)
    if asked.biases is False:
        asked = asked._replace(bias_ridge=0.0)
    return asked
