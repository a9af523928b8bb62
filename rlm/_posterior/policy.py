"""The constants that steer the samplers, each with what it trades."""

from typing import NamedTuple


class ChainPolicy(NamedTuple):
    settled: float = 100.0
    """Effective draws at which "auto" stops. The mean's error then adds 1% to a cell's variance."""
    enough: float = 40.0
    """With fewer, a run has not converged."""
    most: int = 2000
    """Sweeps of "auto"."""
    probes: int = 128
    """Cells whose predictions are followed."""
    kept: tuple[int, int] = (24, 100)
    kept_bytes: int = 1 << 27
    """Up to so many draws are kept, as these bytes allow: spreads' accuracy against memory."""


class FactorPolicy(NamedTuple):
    warm_up: int = 10
    spare_rank: int = 8
    """Beyond the optimum's and a quarter. Averaging gains from components too weak to fit."""
    spare_variance: float = 0.05
    """Of the noise's, in all spare components at first. From far below they take long to grow."""
    prior_scale: float = 0.03
    """Of the lines' covariance, in the noise's units. A larger one keeps needless components up."""
    relax: float = -0.5
    """Over-relaxation steadies the mean, but more of it slows the priors' mixing."""
    noise_shape: float = 10.0
    """Of the Gamma prior on a line's noise precision. A larger one makes the lines more alike."""
    unit_shape: float = 1.5
    """In its place for columns in units of their own."""
    single_noise: float = 1e-3
    least_noise: float = 1e-10
    """Of the data's variance. Below, a line's squares have too few digits in float32, or at all."""
    batch: int = 10
    lines_a_drift: int = 4
    """Factors are averaged over up to so many sweeps, if so many lines a component hold each."""
    mean_rank: int = 6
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
    narrow: int = 10
    widest: int = 64
    widest_mixed: int = 256
    most_latents: int = 1000
    """Columns: always a table; if they differ in shape; if they differ in kind; and the limit."""
    least_density: float = 0.4
    few_levels: int = 12
    """Numbers that take no more values, each several times, are ordinal."""
    heavy_level: float = 0.3
    """A value with this share of its column is an interval of the latent, and not a point."""
    most_categories: int = 24
    rare_category: float = 0.01
    """Further categories, and those below this share, are modelled as one."""
    least_scores: float = 0.4
    """The share of normal scores in the latent of a column that is just short of normal."""
    linear_margin: float = 0.05
    """In log likelihood a cell, by which a column must be better off without any."""
    prior_rows: float = 8.0
    least_scale: float = 1e-6
    """The covariance's prior: its degrees of freedom beyond the columns, and a floor for it."""
    knots: int = 20
    """Of a column's quantile function. More would follow the noise."""
    tails: float = 20.0
    """Degrees of freedom of the rows' t distribution."""
    new_row_sweeps: int = 3
    """For each kept draw, where a row has intervals and so does not settle in one."""


CHAIN, FACTORS, FEATURES, TABLE = ChainPolicy(), FactorPolicy(), FeaturePolicy(), TablePolicy()
