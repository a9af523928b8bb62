"""The order in which a sparse factorisation takes the unknowns, and the groups that they form."""

import math
from typing import Any

import numpy as np

from rlm._manifolds.base import Manifold
from rlm._typing import Flags, Integers

_LARGEST_GROUP = 12  # of flat coordinates; a wider one gains little more
_MOSTLY = 0.8  # of the groups


def column_groups(matrix: Any, manifold: Manifold) -> Integers:
    """Each column's. A piece of the manifold is one, as are flat neighbours with one pattern."""
    size = matrix.shape[1]
    leaders, flat = np.arange(size), np.zeros(size, bool)
    for block in manifold._blocks():
        leaders[block], flat[block] = block[:, :1], block.shape[1] == 1
    if flat.any():
        # A chance collision only makes a group a little less sparse than it could be.
        marks = np.repeat(np.random.default_rng(0).random(matrix.shape[0]), np.diff(matrix.indptr))
        sums = np.bincount(matrix.indices, marks, size)
        follows = np.append(False, (np.diff(sums) == 0) & flat[1:] & flat[:-1])
        along = np.arange(size) - np.maximum.accumulate(np.arange(size) * ~follows)
        leaders -= along % _LARGEST_GROUP
    return np.asarray(np.cumsum(leaders == np.arange(size))[leaders] - 1, np.int64)


def elimination_order(pattern: Any) -> Integers:
    """For a symmetric pattern with a full diagonal.

    Where most groups touch only better-connected ones, as the points of a bundle adjustment do,
    they go first. What they leave is the Schur complement in the others, which is ordered in turn.
    """
    apart = _independent(pattern)
    if apart.mean() < _MOSTLY or apart.all():
        return _minimum_degree(pattern)
    rest = pattern[others := np.flatnonzero(~apart)]
    across = rest[:, apart]
    reduced = rest[:, others] + across @ across.T
    return np.concatenate([np.flatnonzero(apart), others[elimination_order(reduced)]])


def _independent(pattern: Any) -> Flags:
    """The groups with fewer neighbours than any of those has. No two of them touch."""
    degrees = np.diff(pattern.indptr)
    no_more = degrees[pattern.indices] <= np.repeat(degrees, degrees)
    return np.asarray(np.add.reduceat(no_more, pattern.indptr[:-1], dtype=np.int64) == 1)


def _minimum_degree(pattern: Any) -> Integers:
    """SuperLU's ordering, from a factorisation that drops every entry. Full rows go last."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spilu

    full = np.diff(pattern.indptr) > max(16, 10 * math.sqrt(pattern.shape[0]))
    if len(others := np.flatnonzero(~full)):
        part = pattern[others][:, others] if full.any() else pattern
        own = np.repeat(np.arange(len(others)), np.diff(part.indptr))
        indices = (x.astype(np.int32) for x in (part.indices, part.indptr))
        arrays: Any = np.where(part.indices == own, 1e9, 1.0), *indices
        dominant = csc_array(arrays, part.shape)
        options = {"SymmetricMode": True}
        factor = spilu(
            dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        )
        others = others[np.argsort(factor.perm_c)]
    return np.concatenate([others, np.flatnonzero(full)])
