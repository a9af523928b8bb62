"""The constants that steer a fit, each with what it trades. α is the continuation's ridge."""

import math
from typing import NamedTuple


class Schedule(NamedTuple):
    """How quickly a continuation lowers α. A slower one ends in a false minimum less often."""

    shrink: float
    """The factor on α while a component emerges."""
    steps: int
    gain: float
    """A stage ends after `steps` steps, or at one that gains less than this share."""
    knee: float = 1.0
    """ε, in units of α / density."""
    emerged: float = 1e3
    """The end comes once every component is this many times α / density."""
    first: float = 0.5
    """The first α, as a share of the largest singular value of P_Ω(A)."""
    als: bool = False
    """Whether ALS takes the early stages."""
    power_iterations: int = 3
    """Two passes over the entries each, against a start that misses a component."""
    levelled: bool = False
    """Whether those divide each line by its count (Qin and Rohe, 2013)."""


BRISK = Schedule(shrink=0.7, steps=4, gain=1e-2, emerged=30, als=True)
HASTY = BRISK._replace(emerged=3.5, first=0.2, power_iterations=4, levelled=True)
"""For a large problem with entries to spare, in which relaxation finishes the path's work."""
THOROUGH = Schedule(shrink=0.6, steps=6, gain=3e-3)
"""For gaps with structure, where single rows stay nearly singular long after all has emerged."""
PATIENT = Schedule(shrink=0.85, steps=8, gain=1e-3)
MOST_PATIENT = Schedule(shrink=0.93, steps=8, gain=1e-3, knee=0.5)
LOOSE = Schedule(shrink=0.3, steps=4, gain=1e-2, knee=1e9, emerged=1e4, first=0.01)
"""A plain ridge that starts low. It forgets little of a random basis, so such starts differ."""


class ContinuationPolicy(NamedTuple):
    shrink: float = 0.7
    """The factor on α while nothing emerges: fewer stages against a harder one."""
    leap: float = 0.1
    """The least factor on α in one ALS step, and from the last one to the user's ridge."""
    emerging: tuple[float, float] = (0.3, 8.0)
    """Times α / density. False minima form while a component crosses this range."""
    clear: float = 10.0
    """A component this many times the residual's size needs no more guidance."""
    als_gain: float = 0.03
    """An ALS step that gains less has done its work at this α."""
    idle_als_steps: int = 10
    """At one α. ALS then has stopped keeping up, and second-order steps take over."""
    als_misfit: float = 0.02
    """Of the data. Below, the cost of an ALS step has too few digits in float32."""


class StartPolicy(NamedTuple):
    levelling: float = 0.3
    """Of the mean count, added to a line's. With less, a line with few entries adds its noise."""
    largest_side_by_side: int = 20_000_000
    """Entries × rank. Beyond, one start keeps all the cores busy, and takes less memory."""
    safe_oversampling: float = 3.0
    """Entries a degree of freedom. With fewer, false minima are common."""
    trial_steps: int = 25
    """Before another schedule is tried; thrice as many above the safe oversampling."""
    convex_ridge: float = 0.01
    """Of density × the smallest singular value. A larger ridge leaves no trap to look for."""
    perturbation: tuple[float, float] = (0.15, 0.4)
    """The range of a restart's noise, as a share of R. Less falls back, and more forgets all."""
    loose: float = 1e-6
    """With a larger `tol`, one second-order step from a learnt start beats relaxation."""
    polish_steps: int = 4
    """Under MPI: a little time against digits that depend on the number of processes."""


class Patience(NamedTuple):
    """When a fit accepts that its misfit is noise. A probe for an exact fit does so early."""

    lag: float = math.inf
    """A continuation ends once the residual's spectral norm is this many times α."""
    hopeless: float = math.inf
    """No step follows a continuation that leaves this share of the data."""
    noisy: float = 0.1
    """With enough entries, a misfit above this share of the data is noise, and no trap."""
    noisy_beside_weakest: float = math.inf
    """So is one above this share of the weakest component."""
    persists: bool = True
    """Whether to go on when the cost stops falling towards zero, or a given start fails."""
    retries: bool = True
    """Whether a slower schedule follows one that seems to have ended in a trap."""
    most_steps: float = math.inf
    """Of one descent."""


TO_THE_OPTIMUM = Patience()
SCOUTING = Patience(retries=False, most_steps=80)
"""For the first starts of a search. The later ones wait for these, and can do the slow work."""
WHILE_EXACT = Patience(lag=2.5, hopeless=0.1, noisy=-1, noisy_beside_weakest=0.3, persists=False)


class DivergencePolicy(NamedTuple):
    """In amplifications. Lower ones warn sooner, and doubt more fits that are sound."""

    suspect: float = 30.0
    moving: float = 1e-3
    """A suspect fit has diverged if one more step changes it by this share."""
    runaway: float = 100.0
    runaway_steps: int = 80
    """A run is ended after so many steps in a row above `runaway`."""
    far_off: float = 1e4
    """Explains why a run made no headway."""
    beyond_trust: float = 1e7
    """Not even a run that met its test counts as converged."""


class TighteningPolicy(NamedTuple):
    convex_steps: int = 3
    """With Huber's loss: fewer lines that settle on outliers, against time."""
    settled: float = 0.04
    """Two steps that lower the noise by a smaller share have done their work."""
    patience: int = 25
    """Steps for the lines that lag, once the others fit exactly."""
    most_steps: int = 200
    knee: float = 0.35
    """Of α / density. Larger components are shrunk less. Below 0.25, noise could hold one up."""
    room: float = 3.0
    """The least noise, in residuals that the ridge causes. Those have a long tail."""
    explained: float = 0.2
    """Of the data. With less noise, hidden components go, and new ones come only at a stall."""
    regrowth: float = 0.8
    """The noise must have fallen to this share before they are sought again."""
    emerged: float = 6.0
    """Times the knee. A smaller component may be held back by α."""
    shrink: float = 0.6
    least_slack: float = 0.15
    """For its sake α falls by this factor, down to this share of the noise's spectral norm."""
    waiting_size: float = 0.05
    """Of α / density, for a hidden component under learnt ridges. It is as in the learning."""
    offsets: float = 0.1
    """Of the data's variance: the prior on offsets whose ridge has yet to be learnt."""
    single_noise: float = 1e-4
    small: int = 20_000
    """Of the data, and entries. With less of either, the steps are in float64."""


TIGHTENING = TighteningPolicy()
CONTINUATION = ContinuationPolicy()
START = StartPolicy()
DIVERGENCE = DivergencePolicy()
