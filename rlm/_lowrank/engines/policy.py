"""The constants that steer a step, each with what it trades."""

from typing import NamedTuple


class AlsPolicy(NamedTuple):
    widest_exact: int = 16
    """Columns. Beyond, a line's Gram block costs more than a few steps of CG."""
    cg_steps: int = 2
    """A third saves no ALS step, and one alone takes up to twice as many."""


class VariationalPolicy(NamedTuple):
    waiting_size: float = 0.05
    """Of ridge / density, for a component that is hidden. A larger one would distort the others."""
    spare_entries: float = 0.4
    """Beyond the parameters. With a smaller share, the noise is updated slowly, to be stable."""
    bias_ridges: tuple[float, float] = (1e-3, 1e6)
    """Beyond this range, an offset is as good as free, or as zero."""


class BayesPolicy(NamedTuple):
    first_noise: float = 0.15
    """Of a column's variance, if nearly all cells are gaps. From more, weak components are lost
    before they can grow, and from less the fit freezes in a false minimum."""
    least_rounding: float = 0.3
    """The share of the variance of its rounding that a column's noise keeps. More would blur an
    exact relation among counts, and less lets the zeros of sparse counts rule the fit."""
    column_shape: float = 1.0
    row_shape: float = 20.0
    """The least shapes of the priors on the lines' variances. Columns may differ without limit, but
    a few rows that are set free explain themselves, and then teach the columns nothing."""


class RelaxationPolicy(NamedTuple):
    least_work: int = 2_000_000
    """Entries × rank. Below, Python's time for the many steps outweighs what they save."""
    margin: float = 1.2
    """On the first guess at μ, since too small an ω costs more than too large a one."""
    easy: float = 1.4
    """ω starts no higher. A fit that needs more is a slow one."""
    largest: float = 1.97
    """Of ω: leaving a flat saddle sooner, against settling later."""
    window: int = 3
    """Steps over which the rate is taken: less noise against a later answer."""
    slow: float = 0.55
    """A rate above ω − 1 to this power asks for a larger ω."""
    rise: float = 0.5
    fall: float = 0.3
    """How fast ω moves: reaching its best value sooner, against overshooting it."""
    damping: float = 3
    """On the change foreseen in a kept block: safe short lines against slow ones."""
    poor: float = 0.3
    """Blocks that gain less than this share of their promise are stale."""
    shortest_use: int = 5
    retreat: float = 1.5
    """If they are stale within so few steps, 2 − ω grows by this factor."""
    swing: float = 4
    """Blocks are also stale once the energy has risen so many times."""
    first_balance: int = 12
    """The factors are balanced after this step, and then whenever the steps have doubled."""
    rounding: float = 1.5e-7
    """Of the data: about the least misfit that float32 reaches."""
    unfelt: float = 0.3
    """Of a negligible gain. Leaving more risks a further second-order step."""
    least_ridge: float = 1e-3
    """A smaller one counts as none, since ALS crawls where only it settles a short line."""
    slowest_without_ridge: float = 0.75
    """A slower fit may have no minimum, which only the second-order steps can tell."""
    most_steps: int = 600
    an_iteration: int = 10
    """So many steps take about as long as one of the `max_iter` iterations."""
    radius: float = 0.03
    """Of √cost: how far Newton's model is trusted at the end."""


class LinearSolvePolicy(NamedTuple):
    smallest_single: int = 100_000
    """Entries × rank. Below, float32 saves no time, and risks a solve that must be repeated."""
    single_cg_limit: int = 100
    """More iterations mean a condition number that float32 cannot serve."""
    cg_limit: int = 500
    """More would refine a step that a new point does more for."""
    single_attempts: int = 3
    """Solves at one point, before rounding is blamed and float64 takes over."""
    largest_direct: int = 6000
    """Unknowns. Their matrix takes about 400 MB."""
    forcing: tuple[float, float] = (1e-4, 0.1)
    """The range of CG's relative tolerance: fewer steps against fewer products a step."""
    kept_forcing: float = 0.2
    """The same, with an earlier point's factorisation. Such fits gain digits only slowly."""
    margin: float = 0.3
    """Of `tol`. CG leaves this much, since its norm underrates the residual."""
    unfelt: float = 1e-4
    """Of a negligible gain. The preconditioner may underrate what CG leaves by as much."""
    small_move: float = 0.1
    """Relative. After so small a move, the old preconditioner and balance still serve."""
    tiny_move: float = 1e-5
    """After this one the rows' blocks do too, since their error is below CG's tolerance."""
    large_refit: float = 1e6
    """Times the squares that remain. A refit of L in float32 that gains more is repeated."""


class TrustRegionPolicy(NamedTuple):
    newton_gain: float = 0.01
    """Newton's dearer matrix comes in once a step gains less than this share of the cost."""
    direct_newton_gain: float = 1e-6
    """Where CG needs a factorisation, rows are nearly singular, and Newton's model holds late."""
    crawling: float = 1.2
    """A gain ratio above this shows that Gauss-Newton's steps are too short."""
    poor: float = 0.25
    good: float = 0.7
    """The gain ratios below which the radius shrinks, and above which it grows."""
    first: float = 4
    growth: float = 2.5
    shrink: float = 3
    """The first radius and its changes, in step lengths: fewer steps against more rejections."""


ALS = AlsPolicy()
VARIATIONAL = VariationalPolicy()
BAYES = BayesPolicy()
RELAXATION = RelaxationPolicy()
LINEAR_SOLVE = LinearSolvePolicy()
TRUST_REGION = TrustRegionPolicy()


class ClickAlsPolicy(NamedTuple):
    cg_steps: int = 2
    """On each line, in a sweep. More gain less than further sweeps do."""
    faintest: float = 1e-5
    """Of the largest component's squares. A fainter one is stretched, or float32 would lose it."""
    most_stretch: float = 30.0
    """In one step. More would raise its rounding errors along with it."""


class ClickNewtonPolicy(NamedTuple):
    energy_shares: tuple[float, float] = (1e-4, 1e-2)
    """The range of the share of the gradient's energy that CG may leave."""
    most_cg_steps: int = 300
    useful_cg_steps: int = 3
    """If negative curvature shows sooner, Gauss-Newton's step is the better one."""


CLICK_ALS, CLICK_NEWTON = ClickAlsPolicy(), ClickNewtonPolicy()
