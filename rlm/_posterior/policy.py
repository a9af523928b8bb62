"""The constants that steer the samplers, each with what it trades."""

from typing import NamedTuple


class ChainPolicy(NamedTuple):
    chains: int = 4
    most_work: float = 1e8
    """With more multiply-adds in a sweep, "auto" runs two chains. Such data has many lines, which
    settle the parameters that they share."""
    settled: float = 100.0
    """Effective draws at which "auto" stops. With more than `most_work` it stops at `enough`."""
    first_look: int = 24
    """Sweeps after the warm-up. With fewer, R-hat would be mostly chance."""
    enough: float = 40.0
    """With fewer in all, a run has not converged."""
    r_hat: float = 1.1
    agreeing: float = 0.9
    """Nor has it unless every watched sum, and this share of the cells, has at most that R-hat."""
    falling: float = 0.03
    """The warm-up goes on while its last quarter lowers the noise's variance by more."""
    most: int = 1000
    """Sweeps of "auto"."""
    longest_trace: int = 400
    """Of a chain's draws, to judge it by. A longer one is thinned."""
    watched: int = 128
    summed_lines: int = 3
    """Scattered cells whose predictions are followed; and rows, and columns, whose sums are."""
    kept: tuple[int, int] = (24, 100)
    kept_bytes: int = 1 << 27
    """Up to so many draws are kept, as these bytes allow: spreads' accuracy against memory."""


class FactorPolicy(NamedTuple):
    warm_up: int = 6
    spare_rank: int = 8
    """Beyond the optimum's. Averaging gains from components too weak to fit."""
    spare_variance: float = 0.2
    """Of the noise's, in all spare components at first. From far below they take long to grow."""
    prior_scale: float = 0.1
    """Of the lines' covariance, in the noise's units. A larger one keeps needless components up."""
    unlike_spreads: float = 10.0
    """Columns whose spreads are all within this factor are sampled as they are. Standardising by
    the observed cells misleads wherever a column's gaps form a block."""
    lines_a_sweep: int = 20_000
    longest_period: int = 4
    """After the first sweeps, a side's prior and noise scales are drawn once in a period. That has
    a sweep for every so many lines, up to this limit."""
    first_heat: float = 4.0
    """Times the noise's variance, in the first sweep. More needs a longer warm-up."""
    censored_sweeps: int = 5
    """For each kept draw, of new rows that have limits."""
    relax: float = -0.5
    """Over-relaxation steadies the mean, but more of it slows the priors' mixing."""
    noise_shape: float = 10.0
    """Of the Gamma prior on a line's noise precision. A larger one makes the lines more alike."""
    unit_shape: float = 1.5
    """In its place for columns in units of their own."""
    single_noise: float = 1e-3
    """Of the data's variance. A chain that starts with less noise works in float64."""
    least_single_noise: float = 1e-5
    least_noise: float = 1e-10
    """Below these, a line's squares have no digits left in float32, and in float64."""
    batch: int = 10
    lines_a_drift: int = 4
    """Factors are averaged over up to so many sweeps, if so many lines a component hold each."""
    mean_rank: int = 14
    """The running mean has so many more components than a draw."""


class FeaturePolicy(NamedTuple):
    of_pattern: int = 32
    power_iterations: int = 4
    reach: float = 3.0
    """Standard deviations. A pattern feature stays within, or a few lines would own it."""
    most: int = 256
    """Of the user's. More are cut to their leading singular vectors."""


class TablePolicy(NamedTuple):
    warm_up: int = 25
    most_latents: int = 1000
    few_levels: int = 12
    """Numbers that take no more values, each several times, are ordinal."""
    heavy_level: float = 0.3
    """A value with this share of its column is an interval of the latent, and not a point."""
    spike: float = 5.0
    least_spike: float = 0.03
    """So is one that is so many times as common as its neighbours, and has at least this share."""
    most_categories: int = 200
    """Further categories, and those that are seen once, are modelled as one."""
    most_components: int = 20
    rows_a_component: int = 10
    """The mixture's size. The components that it does not need stay empty, but cost time."""
    concentration: float = 1.0
    """Of the Dirichlet prior on the components' shares. A larger one fills more of them."""
    concentration_spread: float = 3.0
    """The prior deviation of the logarithm of the same for a column's categories."""
    effect_size: float = 0.5
    largest_spread: float = 25.0
    """The prior's median for the deviation of a variable's effects, and its greatest variance."""
    least_scores: float = 0.4
    """The share of normal scores in the latent of a column that is just short of normal."""
    linear_margin: float = 0.05
    """In log likelihood a cell, by which a column must be better off without any."""
    prior_rows: float = 8.0
    least_scale: float = 1e-6
    """The covariance's prior: its degrees of freedom beyond the columns, and a floor for it."""
    knots: int = 20
    """Of a column's quantile function. More would follow the noise."""
    tail_doubt: float = 0.3
    """The deviation of the logarithm of that function's slope, beyond a limit."""
    tails: float = 20.0
    """Degrees of freedom of the rows' t distribution."""
    new_row_sweeps: int = 3
    """For each kept draw, since a row does not settle in one."""


class TrialPolicy(NamedTuple):
    widest: int = 64
    widest_mixed: int = 256
    """Columns up to which the table model is tried; and if they have mixed kinds or limits."""
    least_density: float = 0.4
    rows: int = 1000
    share: float = 0.15
    """The most rows of the trial, and the share of their entries that it holds out."""
    least_held: int = 40
    most_folds: int = 4
    """A small table is tried again with other cells held out, until there are so many."""
    sweeps: int = 25
    """After the warm-up."""
    narrowest_factors: int = 4
    """Columns. In fewer, no factor can be told from the noise, and the chains wander."""
    sureness: float = 1.0
    mixture_sureness: float = 2.0
    """Standard errors by which a model must beat the leader. The mixture is the slowest."""
    fewer_squares: float = 0.6
    """A model that leaves less than this share of another's squared errors wins in any case."""


CHAIN, FACTORS, FEATURES = ChainPolicy(), FactorPolicy(), FeaturePolicy()
TABLE, TRIAL = TablePolicy(), TrialPolicy()
