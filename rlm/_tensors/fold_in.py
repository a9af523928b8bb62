"""New slices for a CP decomposition: each is a regression on the terms of the other modes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rlm._core.dispatch import padded
from rlm._data.labels import Labels
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._runtime.threads import thread_count
from rlm._tensors.algebra.ridge import Ridge
from rlm._tensors.cells import Cells
from rlm._tensors.inputs import (
    cells_of_array,
    checked_listing,
    checked_slices,
    sorted_cells,
    unit_for,
)
from rlm._tensors.observed import Observed
from rlm._tensors.schema import Facts
from rlm._typing import Flags, Floats

_SINGULAR = 1e-13  # a share of the largest eigenvalue of a slice's system


def fold_in(
    weights: Floats, factors: Sequence[Floats], facts: Facts, slices: Any, mask: Any, mode: int
) -> tuple[Floats, int, Facts]:
    """Each slice's scores, how many slices do not determine theirs, and the new result's facts."""
    assert facts.labels is not None
    live = weights > 0
    terms = Terms(weights, np.concatenate(factors), tuple(map(len, factors))).take(live)
    is_bounded = mode in facts.non_negative
    labels = list(facts.labels)

    cells = checked_listing(slices, mask)
    if cells is None:
        values, seen = checked_slices(slices, mask, terms.shape, mode)
        labels[mode] = Labels(values.shape[mode])
        observed = Observed.of_mask(seen)
        if facts.ridge:
            cells = cells_of_array(values, seen)
    else:
        cells = cells.in_order_of(facts.names)
        labels[mode] = cells.labels[min(mode, len(cells.labels) - 1)]
        cells = cells.renumbered(labels)
        observed = Observed(positions=[x.astype(np.uint32) for x in cells.indices])

    scores = np.zeros((labels[mode].size, len(weights)))
    undetermined = 0
    if cells is None:
        design = segre.khatri_rao([x for k, x in enumerate(terms.factors) if k != mode])
        scores[:, live], undetermined = _fit_dense(values, seen, mode, design, is_bounded)
    elif live.any():
        scores[:, live], undetermined = _fit_listed(cells, terms, mode, facts.ridge, is_bounded)
    folded = replace(
        facts, observed=observed, labels=tuple(labels), explained=None, is_folded_in=True
    )
    return scores, undetermined, folded


def _fit_listed(
    cells: Cells, terms: Terms, mode: int, ridge: float, non_negative: bool
) -> tuple[Floats, int]:
    """Solves each slice's system, with the prior that the ridge gave the fitted slices.

    The prior's strength is worked out as if their cells had been evenly spread.
    """
    unit = unit_for(terms.weights.max(), 1)
    terms = terms._replace(weights=terms.weights / unit)
    ridge_unit = unit ** (1 - 1 / len(terms.shape))
    prior = Ridge.centred(ridge / ridge_unit / ridge_unit, list(map(np.ones, terms.shape)))
    curvatures = prior.curvatures(terms)[mode]
    factors = terms.factors
    mean = factors[mode].mean(axis=0) * terms.weights

    factors[mode] = np.zeros((cells.shape[mode], len(mean)))
    target = sorted_cells(cells, unit, thread_count(), cells.name)
    grams, sums = target.line_sums(mode, padded(np.concatenate(factors)), len(mean))
    # With G = V Λ Vᵀ, the system is that of least squares with the design Λ^½ Vᵀ.
    values, vectors = np.linalg.eigh(grams + np.diag(curvatures))
    is_determined = values > _SINGULAR * values[:, -1:]
    roots = np.sqrt(np.where(is_determined, values, math.inf))
    targets = np.einsum("pi,pij->pj", sums + curvatures * mean, vectors) / roots
    if non_negative:
        designs = (vectors * np.where(is_determined, roots, 0)[:, None]).transpose(0, 2, 1)
        scores = np.vstack(list(map(_solve_non_negative, designs, targets[:, None])))
    else:
        scores = np.einsum("pij,pj->pi", vectors, targets / roots)
    return scores * unit, int(np.count_nonzero(~is_determined.all(axis=1)))


def _fit_dense(
    slices: Floats, seen: Flags | None, mode: int, design: Floats, non_negative: bool
) -> tuple[Floats, int]:
    """Regresses each slice along `mode` on `design`, which has a row for each cell of a slice.

    Returns a row of scores for each slice, and the number of slices whose observed cells do not
    determine their scores.
    """
    slices = np.moveaxis(slices, mode, 0).reshape(-1, len(design))
    seen = None if seen is None else np.moveaxis(seen, mode, 0).reshape(slices.shape)
    term_count = design.shape[1]
    scores = np.zeros((len(slices), term_count))
    if term_count == 0:
        return scores, 0

    # Slices with the same observed cells share one QR factorisation.
    groups: dict[bytes, list[int]] = {}
    for number in range(len(slices)):
        pattern = b"" if seen is None else seen[number].tobytes()
        groups.setdefault(pattern, []).append(number)

    undetermined = 0
    for group in groups.values():
        cells = slice(None) if seen is None else seen[group[0]]
        if design[cells].size == 0:
            undetermined += len(group)
            continue
        basis, upper = np.linalg.qr(design[cells])
        targets = slices[group][:, cells] @ basis
        solution, _, rank, _ = np.linalg.lstsq(upper, targets.T, rcond=1e-12)
        scores[group] = _solve_non_negative(upper, targets) if non_negative else solution.T
        if rank < term_count:
            undetermined += len(group)
    return scores, undetermined


def _solve_non_negative(upper: Floats, targets: Floats) -> Floats:
    """Solves non-negative least squares for each row of `targets`, scaled to unit size."""
    from scipy.optimize import nnls

    sizes = np.abs(targets).max(axis=1, keepdims=True)
    scaled = targets / np.where(sizes > 0, sizes, 1)
    return np.asarray([nnls(upper, x, maxiter=100 * upper.shape[1])[0] for x in scaled] * sizes)
