"""Small problems and dense reference formulas that the tests share."""

import sys

import numpy as np
import scipy.sparse as sp

PLAIN = {"ridge": 0, "biases": False}
KILLED = 1 if sys.platform == "win32" else -9  # the exit code after Popen.kill
QUIET = "ignore::rlm.UnderdeterminedWarning"


def holed(shape, rank, seen=0.6, noise=0.0, offsets=0.0, seed=0):
    """A matrix, and a noisy copy with NaN in it."""
    rng = np.random.default_rng(seed)
    m, n = shape
    truth = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    truth += offsets * (3 + rng.standard_normal((m, 1)) + rng.standard_normal(n))
    table = truth + noise * rng.standard_normal(shape)
    return truth, np.where(rng.random(shape) < seen, table, np.nan)


def planted_clicks(shape, seed=0):
    """Clicks as a COO array, and their chances. Each row likes one of six groups of columns."""
    rng, (m, n) = np.random.default_rng(seed), shape
    is_liked = np.arange(m)[:, None] % 6 == np.arange(n) % 6
    chances = np.where(is_liked, 0.5, 0.02) * rng.uniform(0.3, 1, n)
    clicks = (rng.random(shape) < chances) | np.eye(m, n, dtype=bool)
    clicks[np.arange(m), np.arange(m) % 6] = True
    return sp.coo_array(clicks, dtype=float), chances


def triplets(table):
    rows, cols = np.nonzero(~np.isnan(table))
    return rows, cols, table[rows, cols]


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def ridge_scaling(model, seen):
    """The documented weights: of each cell, of each component, and of the columns' offsets."""
    lines, *parts = model.ridge_scaling.split("/")
    named = {key: np.array(text.split(","), float) for key, text in (x.split("=") for x in parts)}
    rows, cols = seen.sum(axis=1), seen.sum(axis=0)
    if lines == "blend":
        usual_row, usual_col = rows[rows > 0].mean(), cols[cols > 0].mean()
        rows, cols = (x / (usual_row + usual_col) for x in (rows + usual_col, cols + usual_row))
    scale = np.ones(seen.shape) if lines == "none" else np.sqrt(np.outer(rows, cols))
    components = np.take(named.get("components", [1.0]), np.arange(model.rank), mode="clip")
    return scale, components, named.get("col_offsets", [1.0])[0]


def dense_objective(model, table, weights=1.0):
    """The stated cost, the gradient's norm, and the largest pull off the tangent space."""
    seen = ~np.isnan(table)
    X = model.U * model.s @ model.Vt
    b, c = model.row_offsets, model.col_offsets
    errors = np.where(seen, X + model.offset + b[:, None] + c - table / model.col_scales, 0)
    Z = weights * errors
    scale, components, col_offsets = ridge_scaling(model, seen)
    used = np.count_nonzero(model.s)
    u, s, vt = np.linalg.svd(scale * X, full_matrices=False)
    ridges, col_ridge = model.ridge * components[:used], model.bias_ridge * col_offsets
    cost = (np.sum(Z * errors) + model.bias_ridge * b @ b + col_ridge * c @ c) / 2 + ridges @ s[
        :used
    ]

    pull = u[:, :used] * ridges @ vt[:used]
    G = Z + scale * pull
    P, Q = model.U[:, :used] @ model.U[:, :used].T, model.Vt[:used].T @ model.Vt[:used]
    parts = [(P @ G + G @ Q - P @ G @ Q).ravel()]
    if model.biases:
        parts += [Z.sum(axis=1) + model.bias_ridge * b, Z.sum(axis=0) + col_ridge * c, [Z.sum()]]
    return cost, np.linalg.norm(np.concatenate(parts)), np.linalg.norm(Z / scale + pull, 2)
