"""The constants that steer the fit of series, each with what it trades."""

from typing import NamedTuple


class LagPolicy(NamedTuple):
    shortest_for_recent_lags: int = 20
    """A shorter table has lag 1 alone. Others also have lags 2 to 5."""
    level_spans: tuple[int, ...] = (8, 64)
    """Of the moving means that give a series its long memory, in rows."""
    spans_in_table: int = 4
    """A moving mean is left out unless the table is this many times as long."""
    cycle_span: int = 6
    """The cycles that a period's moving mean covers: less noise, against a shape that changes."""
    cycles_for_mean: int = 3
    """Before the third cycle that mean is the series itself, and nothing tells the two apart."""
    fading: int = 4
    """After this many of the longest span, the past no longer matters."""


class LearningPolicy(NamedTuple):
    coefficient_spread: float = 0.3
    level_spread: float = 0.1
    """The prior's standard deviations about a random walk: for each further lag, and for the pull
    back to the mean. They matter in short tables, where least squares overrates that pull."""
    least_own_share: float = 1e-4
    """Of a series' innovation variance, which its own part keeps. float32 needs that much."""
    least_variance: float = 1e-8
    most_growth: float = 3.0
    """Of an impulse's response, from the first half of a horizon to the second. A trend has 2."""
    longest_informative_gap: int = 8
    """What is drawn in a longer one only echoes the parameters, and would hold them back."""
    longest_drawn: int = 400
    """With up to so many rows the loadings are drawn, or else their prior would shrink to a point.
    With more, that noise only does harm."""
    new_loading_share: float = 0.9
    """Of what a new factor could explain. With all of it, the own parts could not grow back."""


class VolatilityPolicy(NamedTuple):
    decay: float = 0.875
    common_decay: float = 0.5
    """Of the weights in a series' own moving mean of squares, and in that over all series."""
    prior: float = 3.0
    """The weight, in cells, of the usual size in both."""
    cap: float = 25.0
    """On one series' square in the common mean, so that its spike leaves the others alone."""


class SolvingPolicy(NamedTuple):
    """A tolerance is the energy left for each unknown, where a draw has 1."""

    learning: tuple[float, int] = (1e-2, 25)
    judging: tuple[float, int] = (1e-3, 60)
    drawing: tuple[float, int] = (3e-4, 200)
    final: tuple[float, int] = (3e-5, 400)
    passable: tuple[float, int] = (1e-2, 1000)
    """Each is a tolerance and the most steps of CG. The last serves where the one before is out of
    reach, as it can be beside a series without noise."""
    hurried_steps: int = 10
    """For the answer after a limit has been reached."""
    settling_draws: int = 3
    """That find the volatility of a new stretch."""
    draws: tuple[int, int] = (16, 256)
    draw_work: float = 2e8
    """So many draws give the spreads, as this many cells times steps of CG allow: their accuracy
    against time."""
    forecast_share: float = 0.15
    """Of that work. A forecast draws only what is not known of the past, and the rest is exact."""


class SearchPolicy(NamedTuple):
    most_cells: int = 2_000_000
    fewest_rows: int = 1000
    """A larger table is searched on a window with so many cells, but at least so many rows."""
    held_out_share: float = 0.1
    enough_held_out: int = 3000
    most_folds: int = 4
    """A small table is searched on several copies with different gaps, to hold out enough."""
    ranks: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32, 64)
    first_rank: int = 4
    series_a_factor: int = 4
    """Transforms and periods are compared at that rank, or at a lower one if series are few."""
    sweeps: tuple[int, int] = (2, 4)
    sweep_cells: int = 400_000
    """A candidate gets as many sweeps as have these cells in all."""
    chance: float = 0.005
    """A smaller change in the held-out error speaks for the simpler model."""
    gain: float = 0.025
    """By which the held-out error must fall, to try a further rank or to take logarithms."""
    shortfall: float = 0.05
    """A transform is refused if it lowers the total of the fills by more."""
    many_cycles: int = 50
    """A period with fewer cycles is dropped if it surely does harm."""
    sureness: float = 2.5
    clusters: int = 200
    """A sure gain is one by so many standard errors, over so many stretches of time."""
    round_gain: float = 0.01
    most_rounds: int = 10
    """The winner gets further rounds of sweeps, while each lowers the error by more."""
    averaged_sweeps: int = 16
    """Of a short table, whose loadings are drawn."""
    sweeps_after_window: int = 3
    sweeps_in_long_gaps: int = 20
    long_gap: int = 24
    """The last sweeps, on all the cells, are as many as a candidate gets but for these two cases.
    EM is slow where the gaps are mostly longer than this."""


class BlendPolicy(NamedTuple):
    longest: int = 400
    weak_order: float = 0.5
    """`complete` is tried on a table of up to so many rows, where its fuller Bayesian model may
    win; and wherever the past explains less than this share of the variance."""
    long_gap: float = 0.1
    most_cells: int = 200_000
    """And in a table of up to so many cells, if its gaps are mostly over this share of its rows."""
    sharpness: float = 6.0
    """A model's weight falls with this power of its held-out error."""
    least_weight: float = 0.1


LAGS = LagPolicy()
LEARNING = LearningPolicy()
VOLATILITY = VolatilityPolicy()
SOLVING = SolvingPolicy()
SEARCH = SearchPolicy()
BLEND = BlendPolicy()
