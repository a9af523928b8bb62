"""The tensor to be fitted, and every pass over its cells.

An MTTKRP (matricised tensor times Khatri-Rao product) contracts a tensor with the factors of all
modes but one. To share work among the MTTKRPs, the modes are cut into two halves, and the tensor is
viewed as a matrix with one half along its rows and the other along its columns.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rlm._core.contraction import contract
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms, khatri_rao
from rlm._typing import Flags, Floats


class Target:
    """The data. `values` is in C order, and is zero where `mask` is false.

    The user's values are `unit` times these.
    """

    def __init__(
        self, values: Floats, mask: Flags | None = None, unit: float = 1.0, threads: int = 1
    ) -> None:
        self.values = values
        self.mask = mask
        self.is_whole = mask is None
        self.unit = unit
        self.threads = threads
        self.shape = values.shape
        self.norm = float(np.linalg.norm(values.reshape(-1)))
        self.cells = values.size if mask is None else int(np.count_nonzero(mask))
        self.density = self.cells / values.size
        self._cut = segre.squarest_cut(self.shape)

    def residual_gradient(self, terms: Terms) -> tuple[float, Floats]:
        """‖E‖² and the MTTKRPs of the residual E itself, which keeps its digits when small."""
        factors = terms.factors
        left, right = self._halves(factors)
        return self._mttkrps(self.values, left * terms.weights, right, factors, left, right)

    def normal_product(self, terms: Terms, tangent: Floats) -> Floats:
        """The MTTKRPs of a tangent tensor's observed cells."""
        factors = terms.factors
        changes = segre.split(tangent, self.shape)
        cut = self._cut
        left, right = self._halves(factors)
        model_left = np.hstack([_derivative(factors[:cut], changes[:cut]), left])
        model_right = np.hstack([right, _derivative(factors[cut:], changes[cut:])])
        return self._mttkrps(None, model_left, model_right, factors, left, right)[1]

    def mask_products(self, factors: Sequence[Floats]) -> Floats:
        """The MTTKRPs of the mask."""
        left, right = self._halves(factors)
        ones_left, ones_right = np.ones((len(left), 1)), np.ones((len(right), 1))
        return self._mttkrps(None, ones_left, ones_right, factors, left, right)[1]

    def data_products(self, factors: list[Floats]) -> Iterator[tuple[int, Floats]]:
        """Each mode's MTTKRP of the data, in two passes. `factors` may change between modes."""
        cut = self._cut
        unfolded = self.values.reshape(math.prod(self.shape[:cut]), -1)
        for matrix, own, others in (
            (unfolded.T, range(cut), slice(cut, None)),
            (unfolded, range(cut, len(factors)), slice(cut)),
        ):
            partial = np.ascontiguousarray((khatri_rao(factors[others]).T @ matrix).T)
            for mode in own[:-1]:
                partial = partial.reshape(self.shape[mode], -1, partial.shape[-1])
                later = khatri_rao(factors[mode + 1 : own.stop])
                yield mode, np.einsum("pqi,qi->pi", partial, later)
                partial = np.einsum("pqi,pi->qi", partial, factors[mode])
            yield own[-1], partial

    def filled(self, terms: Terms) -> Floats:
        """The tensor, with its missing cells taken from `terms`."""
        assert self.mask is not None
        whole = segre.to_dense(terms.weights, terms.factors)
        np.copyto(whole, self.values, where=self.mask)
        return whole

    def _halves(self, factors: Sequence[Floats]) -> tuple[Floats, Floats]:
        return khatri_rao(factors[: self._cut]), khatri_rao(factors[self._cut :])

    def _mttkrps(
        self,
        values: Floats | None,
        model_left: Floats,
        model_right: Floats,
        factors: Sequence[Floats],
        left: Floats,
        right: Floats,
    ) -> tuple[float, Floats]:
        """‖E‖² and the MTTKRPs of E = model_left model_rightᵀ − values, on the observed cells."""
        squares, rows, cols = contract(
            values, self.mask, model_left, model_right, left, right, self.threads
        )
        parts = _finish_mttkrps(rows, factors[: self._cut]) + _finish_mttkrps(
            cols, factors[self._cut :]
        )
        return squares, np.concatenate(parts)


def _finish_mttkrps(partial: Floats, factors: Sequence[Floats]) -> list[Floats]:
    """Each mode's MTTKRP, from a product that has the other half of the modes summed out."""
    if len(factors) == 1:
        return [partial]
    partial = partial.reshape(len(factors[0]), math.prod(map(len, factors[1:])), -1)
    first = np.einsum("pqi,qi->pi", partial, khatri_rao(factors[1:]))
    return [first, *_finish_mttkrps(np.einsum("pqi,pi->qi", partial, factors[0]), factors[1:])]


def _derivative(factors: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
    """The derivative of the Khatri-Rao product along `changes`, by the product rule."""
    if len(factors) == 1:
        return changes[0]
    earlier = khatri_rao([_derivative(factors[:-1], changes[:-1]), factors[-1]])
    return earlier + khatri_rao([*factors[:-1], changes[-1]])
