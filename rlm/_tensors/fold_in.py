"""New slices for a CP decomposition: each is a regression on the terms of the other modes."""

import numpy as np

from rlm._typing import Flags, Floats


def fit_scores(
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
