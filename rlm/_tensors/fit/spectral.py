"""A spectral start for listed cells.

The Gram matrix of a mode's unfolding has that mode's factor for its leading eigenvectors. When few
cells are seen, the diagonal, where each cell meets itself, swamps the rest. So it is left out
(Montanari and Sun, CPAM 2018; Cai, Li, Poor and Chen, Operations Research 2022).
"""

import math

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.subproblems.cg import Operator
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._typing import Floats, Integers

_BLOCKS = 9  # of the Krylov space
_EXTRA_VECTORS = 3  # a larger block makes the leading vectors converge sooner
# Values are clipped at this multiple of their root mean square. Otherwise the product of two large
# values makes an eigenvector of its own.
_CLIP = 0.5
_FIBRES_A_PART = 1 << 17  # their products with a block stay in cache
# A slice needs a multiple of rank² cells that share a fibre. A higher one would add only time.
_CELLS_A_SLICE = 60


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
    values, columns, starts = _fibres(target, mode, count)
    size = float(np.sqrt(target.mean_square)) or 1.0
    np.clip(values, -_CLIP * size, _CLIP * size, out=values)
    values /= size
    shape = len(starts) - 1, side
    diagonal = (csr_array((values**2, columns, starts), shape).T @ np.ones(shape[0], np.float32))[
        :, None
    ]
    fibres = csr_array((values, columns, starts), shape)
    parts = [fibres[x : x + _FIBRES_A_PART] for x in range(0, shape[0], _FIBRES_A_PART)]

    def gram_product(block: Floats) -> Floats:
        single = block.astype(np.float32, order="C")
        return np.asarray(sum((x.T @ (x @ single) for x in parts), start=-diagonal * block))

    leading = _block_lanczos(gram_product, side, count, rng)
    # A mode that is shorter than the rank has further columns at random.
    return np.hstack([leading, rng.standard_normal((side, count - leading.shape[1]))])


def _block_lanczos(product: Operator, side: int, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` eigenvectors of the largest eigenvalues, roughly.

    ARPACK would spend long on those that lie among the noise's, which need no accuracy.
    """
    width = count + _EXTRA_VECTORS
    if side <= _BLOCKS * width:
        return np.asarray(np.linalg.eigh(product(np.eye(side)))[1][:, ::-1][:, :count])
    basis = np.empty((side, _BLOCKS * width), order="F")
    projected = np.zeros((_BLOCKS * width,) * 2)
    block = rng.standard_normal((side, width))
    for begin in range(0, _BLOCKS * width, width):
        end = begin + width
        for _ in range(
            2
        ):  # the second pass mends a block that lay almost in the earlier ones' span
            block = np.linalg.qr(block - basis[:, :begin] @ (basis[:, :begin].T @ block))[0]
        basis[:, begin:end] = block
        block = product(block)
        projected[begin:end, :end] = block.T @ basis[:, :end]
    return np.asarray(basis @ np.linalg.eigh(projected)[1][:, ::-1][:, :count])


def _fibres(target: ListedTarget, mode: int, count: int) -> tuple[Floats, Integers, Integers]:
    """Two cells meet in the Gram matrix only if they lie in one fibre along the mode.

    Where there are plenty of those, only some slices of the next mode are looked at.
    """
    side = target.shape[mode]
    pattern = target.patterns[(mode + 1) % len(target.shape)]
    not_alone = target.cells * -math.expm1(-target.density * side)  # if they lie at random
    step = min(int(not_alone / (_CELLS_A_SLICE * count**2 * side)), pattern.lines // (10 * count))
    return pattern.shared_fibres(max(step, 1))
