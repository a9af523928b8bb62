"""The constants that steer a step, each with what it trades."""

from typing import NamedTuple


class AlsPolicy(NamedTuple):
    widest_exact: int = 16
    """Columns. Beyond, a line's Gram block costs more than a few steps of CG."""
    cg_steps: int = 2
    """A third saves no ALS step, and one alone takes up to twice as many."""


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
    unfelt: float = 1e-4
    """Of a negligible gain. The preconditioner may underrate what CG leaves by as much."""
    small_move: float = 0.1
    """Relative. After so small a move, the old preconditioner and balance still serve."""


class TrustRegionPolicy(NamedTuple):
    newton_gain: float = 0.01
    """Newton's dearer matrix comes in once a step gains less than this share of the cost."""
    crawling: float = 1.2
    """A gain ratio above this shows that Gauss-Newton's steps are too short."""
    poor: float = 0.25
    good: float = 0.7
    """The gain ratios below which the radius shrinks, and above which it grows."""
    first: float = 4
    growth: float = 2.5
    shrink: float = 3
    """The first radius and its changes, in step lengths: fewer steps against more rejections."""


ALS, LINEAR_SOLVE, TRUST_REGION = AlsPolicy(), LinearSolvePolicy(), TrustRegionPolicy()
