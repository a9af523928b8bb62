"""New slices for a CP decomposition: each is a regression on the terms of the other modes."""

import numpy as np

from rlm._typing import Flags, Floats


def scores(
    slices: Floats, seen: Flags | None, mode: int, design: Floats, non_negative: bool
) -> tuple[Floats, int]:
    """A row a slice along `mode`. Also counts the slices whose cells leave their scores open."""
    slices = np.moveaxis(slices, mode, 0).reshape(-1, len(design))
    seen = None if seen is None else np.moveaxis(seen, mode, 0).reshape(slices.shape)
    found, undetermined = np.zeros((len(slices), design.shape[1])), 0
    groups: dict[bytes, list[int]] = {}
    for number in range(len(slices)):
        groups.setdefault(b"" if seen is None else seen[number].tobytes(), []).append(number)
    for group in groups.values():
        cells = slice(None) if seen is None else seen[group[0]]
        if design[cells].size == 0:
            undetermined += len(group) * (design.shape[1] > 0)
            continue
        basis, upper = np.linalg.qr(design[cells])
        targets = slices[group][:, cells] @ basis
        solution, _, rank, _ = np.linalg.lstsq(upper, targets.T, 1e-12)
        found[group] = _bounded(upper, targets) if non_negative else solution.T
        undetermined += len(group) * (int(rank) < design.shape[1])
    return found, undetermined


def _bounded(upper: Floats, targets: Floats) -> Floats:
    from scipy.optimize import nnls

    sizes = np.abs(targets).max(axis=1, keepdims=True)
    scaled = targets / np.where(sizes > 0, sizes, 1)
    return np.asarray([nnls(upper, x, maxiter=100 * upper.shape[1])[0] for x in scaled] * sizes)
