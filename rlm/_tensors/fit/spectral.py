"""A spectral start for listed cells.

The Gram matrix of a mode's unfolding has that mode's factor for its leading eigenvectors. When few
cells are seen, the diagonal, where each cell meets itself, swamps the rest. So it is left out
(Montanari and Sun, CPAM 2018; Cai, Li, Poor and Chen, Operations Research 2022).
"""

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._typing import Floats

_POWER_STEPS = 10
_EXTRA_VECTORS = 3  # a larger block makes the leading vectors converge sooner
# Values are clipped at this multiple of their root mean square. Otherwise the product of two large
# values makes an eigenvector of its own.
_CLIP = 0.5
_PAIRS_A_NUMBER = 40  # for each number to be estimated; more would add only time


def spectral_terms(target: ListedTarget, count: int, rng: np.random.Generator) -> Terms:
    """Terms of weight 0, whose vectors span the likeliest space in each mode."""
    modes = range(len(target.shape))
    return segre.from_factors([_leading_vectors(target, k, count, rng) for k in modes], 0.0)


def mixed_terms(space: Terms, count: int, rng: np.random.Generator) -> Terms:
    """Terms of weight 0, whose vectors are random mixtures of those of `space`."""
    size = len(space.weights), count
    return segre.from_factors([a @ rng.standard_normal(size) for a in space.factors], 0.0)


def _leading_vectors(
    target: ListedTarget, mode: int, count: int, rng: np.random.Generator
) -> Floats:
    from scipy.sparse import csr_array

    side = target.shape[mode]
    # Two cells meet in the Gram matrix only if they lie in one fibre along the mode.
    expected_pairs = target.cells * target.density * side / 2
    step = max(1, int(min(expected_pairs, target.cells) / (_PAIRS_A_NUMBER * side * count)))
    pattern = target.patterns[(mode + 1) % len(target.shape)]
    values, columns, starts = pattern.shared_fibres(
        max(1, min(step, pattern.lines // (10 * count)))
    )
    values = np.clip(values / (np.sqrt(target.mean_square) or 1.0), -_CLIP, _CLIP)
    fibres = csr_array((values, columns, starts), (len(starts) - 1, side))
    diagonal = np.bincount(columns, values**2, side)[:, None]

    def gram_product(block: Floats) -> Floats:
        return np.asarray(fibres.T @ (fibres @ block) - diagonal * block)

    # The noise has negative eigenvalues too. The shift keeps those from leading.
    basis = np.linalg.qr(rng.standard_normal((side, min(count + _EXTRA_VECTORS, side))))[0]
    shift = 0.0
    for _ in range(_POWER_STEPS):
        image = gram_product(basis)
        shift = max(shift, np.linalg.norm(image, axis=0).min() / 2, 1e-100)
        basis = np.linalg.qr(image + shift * basis)[0]
    turn = np.linalg.eigh(basis.T @ gram_product(basis))[1][:, ::-1]
    leading = basis @ turn[:, :count]
    # A mode that is shorter than the rank has further columns at random.
    return np.hstack([leading, rng.standard_normal((side, count - leading.shape[1]))])
