"""The constants that steer the choice of hyperparameters, each with what it trades.

The *edge* is the spectral norm of the noise: a ridge that large hides all that noise could make.
"""

from typing import NamedTuple


class LearningPolicy(NamedTuple):
    first_rank: int = 14
    """With the offsets, a whole number of vectors."""
    sparse_rank: int = 6
    """In its place where the lines have fewer entries than this, and so cannot carry many."""
    growth: float = 1.5
    most_rank: int = 254
    """The factor by which the width grows, and its limit: fewer rounds against cheaper steps."""
    worth_widening: float = 7e-5
    """Of the noise's variance, times the rank. If the weak ones add less, more cost too much."""
    power_iterations: int = 4
    """For new components. Each takes a quarter of the time of an ALS step, and saves about one."""
    first_size: float = 0.3
    """The least of a new component, in edges. A smaller one takes more steps to grow."""
    least_steps: int = 2
    """At one rank, before its components are judged."""
    most_steps: int = 100
    settled: float = 5e-3
    """The relative change in the noise's variance at which further steps change little."""
    futile: float = 1e-4
    """While no component is supported, a held-out error that falls by less ends the attempt."""
    heaviest: float = 30.0
    """Times the weights' geometric mean. Heavier entries would hide the rest from the learning."""
    dead: float = 1e-5
    """Of the noise's variance. A component that adds less is dropped."""
    single_noise: float = 4e-4
    """Of the data's variance. Below, the misfit has too few digits in float32."""
    tol: float = 2e-4
    """Of the final fit. Its last step moves the fitted values by a hundredth of the noise."""


class WholePolicy(NamedTuple):
    """For the model with whole covariances."""

    most_work: float = 1e8
    """Cells times the square of the first width. More takes the diagonal form alone."""
    most_rank: int = 46
    steady: float = 0.05
    """The relative change in the noise's variance below which it no longer falls."""
    dead: float = 1e-3
    """A component whose means make up a smaller share of it is dropped."""
    settled: float = 1e-3
    """The change in the free energy, an entry, at which further steps change little."""


class TablePolicy(NamedTuple):
    fewest_entries: int = 24
    """With fewer values, a column's deviation or median, or a mean error, is too rough to trust."""
    margin: float = 0.1
    """Standardising must make the held-out errors likelier by so much, in log variance."""
    unit_slope: float = 0.75
    """Of log distances within a column against log spread: 1 for units, and less for outliers."""
    filled: float = 0.1
    """Of the rows. The spread of a column with fewer entries is not taken to show its unit."""
    odd_unit: float = 20.0
    far_origin: float = 1e4
    """Times the median spread. In one unit, no spread and no distance of means is so large."""
    drowned: float = 0.003
    """Of the noise. A column with a smaller spread must be in a unit of its own."""
    chance: float = 1e-3
    """The risk of finding such a column by accident."""


class HoldoutPolicy(NamedTuple):
    share: float = 0.1
    most: int = 50_000
    """Entries held out: a steadier estimate against a fit that sees less."""
    fewest_to_split: int = 8
    densest_gaps: float = 2 / 3
    """With more of the cells missing, the gaps are no pattern that a line could borrow."""
    panel: int = 250_000
    """Cells whose gaps are looked at: time against a pattern that is missed."""
    structure: float = 1.3
    """The gaps' spectral norm over that of shuffled ones, beyond which they count as blocks."""
    refit_steps: int = 8
    """ALS steps that measure the error under hyperparameters that were given."""
    sureness: float = 2.0
    least_gain: float = 2e-3
    """Standard errors, and a share of the squares, by which a rank must beat the one expected."""


class ProbePolicy(NamedTuple):
    falling: float = 0.05
    """Of what the offsets leave. With less noise, a probe is likely to find an exact fit."""
    plunging: float = 0.7
    """If a step removes this share of the noise, a probe without spare components comes first."""
    testable: float = 1.35
    """Entries a degree of freedom. With fewer, a probe is slow to tell noise from a fit."""
    levels: int = 20
    """Values that take no more levels are rounded, as stars are, and so not exact."""
    lonely: float = 0.1
    """With a larger share of lines that have one entry alone, no exact fit would be credible."""
    small: int = 500
    """Entries. Smaller data is always probed."""
    remainder: float = 1e-6
    """Of the spread. A fit that leaves more is exact only beside a huge mean."""
    evidence: float = 1.1
    """Entries a degree of freedom at which an exact fit is no accident."""
    safe: float = 2.0
    """And at which a fit without a ridge predicts well. With fewer, the learning may stall."""
    dense: float = 0.5
    """Of the cells. Where so many are seen, it does not stall."""


class ScreenPolicy(NamedTuple):
    """For a robust fit."""

    medians: float = 7.0
    """The first inliers lie within so many median distances. More would let gross errors in."""
    plunge: float = 0.5
    """A learnt fit that leaves less of the misfit is not trusted as a start."""
    most_rounds: int = 8
    large_line: float = 3.0
    """Times the usual size. A larger line is weighted down to this in the tightening."""
    followed: float = 3.0
    """Times the data's spread. A loss that draws the fit so far towards an outlier has failed."""


LEARNING, TABLE, HOLDOUT, PROBE = LearningPolicy(), TablePolicy(), HoldoutPolicy(), ProbePolicy()
SCREEN, WHOLE = ScreenPolicy(), WholePolicy()


class ClickHoldoutPolicy(NamedTuple):
    rows: int = 2000
    share: float = 0.2
    """So many rows each give this share of their clicks. Ranking for a row costs a whole factor."""
    fewest_rows: int = 20
    """With fewer, the NDCG would be chance, and the search's start is kept."""


class ClickSearchPolicy(NamedTuple):
    first_rank: int = 32
    first_ridge: float = 0.08
    """Times the clicks' mean weight. At about 1 it hides every component, whatever the data."""
    first_odds: float = 16.0
    """All the cells together weigh so many times the clicks."""
    drifts: tuple[float, float] = (0.85, 1.2)
    """How the best ridge, and the best weight of all cells, tend to move as the rank doubles."""
    strides: tuple[float, float] = (1.6, 2.5)
    """Factors by which a trial moves them. Near their best, smaller moves are lost in chance."""
    most_strides: int = 6
    trial_sweeps: int = 2
    """After a first fit of the rows. They bring the NDCG to within a few per cent of its end."""
    cheap_work: float = 1.5e10
    """Multiply-adds of a sweep. Below, the ridge is searched again at the last rank."""
    least_gain: float = 0.01
    work_a_gain: float = 5e12
    """The rank doubles again if that should add this share to the NDCG, plus the multiply-adds of
    a sweep over `work_a_gain`. So a slow fit must gain more."""
    tol: float = 5e-3
    """Sweeps end at one that gains less than this share of the cost. The NDCG has settled then."""
    same_cost: float = 0.08
    """A refit keeps a model's choices only if its cost a click is within this share of before."""
    handover: float = 3e-4
    """With a tighter `tol`, Levenberg-Marquardt takes over from the sweeps here."""


RENEWAL = 1.25
"""What a model has learnt serves a refit from it, until the entries have grown by this factor."""
CLICK_HOLDOUT, CLICK_SEARCH = ClickHoldoutPolicy(), ClickSearchPolicy()
