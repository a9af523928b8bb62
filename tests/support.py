"""Small problems and dense reference formulas that the tests share."""

import numpy as np

PLAIN = {"ridge": 0, "biases": False}
QUIET = "ignore::rlm.UnderdeterminedWarning"


def holed(shape, rank, seen=0.6, noise=0.0, offsets=0.0, seed=0):
    """A matrix, and a noisy copy with NaN in it."""
    rng = np.random.default_rng(seed)
    m, n = shape
    truth = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    truth += offsets * (3 + rng.standard_normal((m, 1)) + rng.standard_normal(n))
    table = truth + noise * rng.standard_normal(shape)
    return truth, np.where(rng.random(shape) < seen, table, np.nan)


def triplets(table):
    rows, cols = np.nonzero(~np.isnan(table))
    return rows, cols, table[rows, cols]


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def dense_objective(model, table, weights=1.0):
    """The stated cost, the gradient's norm, and the largest pull off the tangent space."""
    seen = ~np.isnan(table)
    X = model.U * model.s @ model.Vt
    b, c = model.row_offsets, model.col_offsets
    errors = np.where(seen, X + model.offset + b[:, None] + c - table / model.col_scales, 0)
    Z = weights * errors
    scale = np.ones(table.shape)
    if model.ridge_scaling == "count":
        scale = np.sqrt(np.outer(seen.sum(axis=1), seen.sum(axis=0)))
    used = np.count_nonzero(model.s)
    u, s, vt = np.linalg.svd(scale * X, full_matrices=False)
    cost = (
        np.sum(Z * errors) / 2
        + model.ridge * s[:used].sum()
        + model.bias_ridge * (b @ b + c @ c) / 2
    )

    G = Z + model.ridge * scale * (u[:, :used] @ vt[:used])
    P, Q = model.U[:, :used] @ model.U[:, :used].T, model.Vt[:used].T @ model.Vt[:used]
    parts = [(P @ G + G @ Q - P @ G @ Q).ravel()]
    if model.biases:
        parts += [
            Z.sum(axis=1) + model.bias_ridge * b,
            Z.sum(axis=0) + model.bias_ridge * c,
            [Z.sum()],
        ]
    off_tangent = Z / scale + model.ridge * u[:, :used] @ vt[:used]
    return cost, np.linalg.norm(np.concatenate(parts)), np.linalg.norm(off_tangent, 2)
