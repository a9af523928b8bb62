"""Why the observed cells may not determine the missing ones."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from rlm._core.connectivity import slice_blocks
from rlm._manifolds import segre
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.target import Target
from rlm._tensors.inputs import PreparedTensor
from rlm._typing import Flags, Integers


def why_underdetermined(data: PreparedTensor, rank: int, has_ridge: bool) -> str | None:
    """A ridge settles all but what no cell speaks of: empty slices, and unconnected blocks."""
    target = data.target
    if target.is_whole:
        return None
    findings = []
    for mode, counts in zip(data.modes, _cells_a_slice(target), strict=True):
        needed = 1 if has_ridge else min(rank, math.prod(target.shape) // len(counts))
        if short := int((counts < needed).sum()):
            slices = "slice" if short == 1 else "slices"
            lack = "no cell" if has_ridge else f"fewer cells than the rank, {rank}"
            findings.append(f"mode {mode} has {short:,} {slices} with {lack}")
    for pair in combinations(range(len(target.shape)), 2):
        if (blocks := _count_blocks(target, *pair)) > 1:
            first, second = sorted(data.modes[x] for x in pair)
            findings.append(
                f"in modes {first} and {second} the cells fall into {blocks:,} disconnected blocks"
            )
    if not has_ridge and target.cells < (freedom := rank * segre.dimension(target.shape)):
        findings.append(f"{target.cells:,} cells are fewer than {freedom:,} degrees of freedom")
    if not findings:
        return None
    if has_ridge:
        remedy = "The ridge fills those parts like the typical slice."
    else:
        remedy = "Add cells, lower the rank, or set ridge='auto'."
    return f"The data does not determine the whole tensor: {'; '.join(findings)}. {remedy}"


def _cells_a_slice(target: Target | ListedTarget) -> Iterator[Integers]:
    for mode in range(len(target.shape)):
        if isinstance(target, ListedTarget):
            yield target.patterns[mode].counts
        else:
            assert target.mask is not None
            yield target.mask.sum(axis=tuple(x for x in range(target.mask.ndim) if x != mode))


def _count_blocks(target: Target | ListedTarget, first: int, second: int) -> int:
    """Counts the connected blocks that the slices of two modes form, joined by their cells.

    A term can be rescaled within each block without changing an observed cell.
    """
    if isinstance(target, ListedTarget):
        return slice_blocks(target.patterns[first], target.patterns[second], second - first - 1)
    assert target.mask is not None
    others = tuple(x for x in range(target.mask.ndim) if x not in (first, second))
    return _count_dense_blocks(np.asarray(target.mask.any(axis=others)))


def _count_dense_blocks(observed: Flags) -> int:
    if observed.all(axis=0).any() or observed.all(axis=1).any():
        return 1
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, cols = np.nonzero(observed)
    size = sum(observed.shape)
    links = coo_array((np.ones(len(rows), bool), (rows, cols + len(observed))), (size, size))
    return len(np.unique(connected_components(links, directed=False)[1][rows]))
