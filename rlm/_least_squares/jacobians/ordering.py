"""The order in which a sparse factorisation takes the unknowns, and the groups that they form."""

import math
from typing import Any

import numpy as np

from rlm._manifolds.base import Manifold
from rlm._typing import Flags, Integers

_LARGEST_GROUP = 12  # the most Euclidean coordinates in a group; a wider one gains little more
_MOSTLY = 0.8  # independent groups are eliminated first if they are this share of all groups


def column_groups(matrix: Any, manifold: Manifold) -> Integers:
    """The number of each column's group.

    The coordinates of one piece of the manifold form a group. So do adjacent Euclidean coordinates
    whose columns have the same pattern.
    """
    size = matrix.shape[1]
    leaders = np.arange(size)
    flat = np.zeros(size, bool)
    for block in manifold._blocks():
        leaders[block] = block[:, :1]
        flat[block] = block.shape[1] == 1
    if flat.any():
        # Patterns are compared by a random hash. A collision only makes a group a little less
        # sparse than it could be.
        marks = np.repeat(np.random.default_rng(0).random(matrix.shape[0]), np.diff(matrix.indptr))
        hashes = np.bincount(matrix.indices, marks, size)
        follows = np.append(False, (np.diff(hashes) == 0) & flat[1:] & flat[:-1])
        run_starts = np.maximum.accumulate(np.where(follows, 0, np.arange(size)))
        along = np.arange(size) - run_starts
        leaders -= along % _LARGEST_GROUP
    return np.asarray(np.cumsum(leaders == np.arange(size))[leaders] - 1, np.int64)


def elimination_order(pattern: Any) -> Integers:
    """A fill-reducing order of the groups, for a symmetric pattern with a full diagonal.

    Where most groups touch only better-connected ones, as the points of a bundle adjustment do,
    they go first. What they leave is the Schur complement in the others, which is ordered in turn.
    """
    apart = _independent(pattern)
    if apart.mean() < _MOSTLY or apart.all():
        return _minimum_degree(pattern)
    others = np.flatnonzero(~apart)
    rest = pattern[others]
    across = rest[:, apart]
    reduced = rest[:, others] + across @ across.T
    return np.concatenate([np.flatnonzero(apart), others[elimination_order(reduced)]])


def _independent(pattern: Any) -> Flags:
    """The groups that have fewer neighbours than each of their neighbours. No two of them touch."""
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
        entries = np.where(part.indices == own, 1e9, 1.0)
        arrays: Any = entries, part.indices.astype(np.int32), part.indptr.astype(np.int32)
        dominant = csc_array(arrays, part.shape)
        options = {"SymmetricMode": True}
        factor = spilu(
            dominant,
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options=options,
        )
        others = others[np.argsort(factor.perm_c)]
    return np.concatenate([others, np.flatnonzero(full)])
