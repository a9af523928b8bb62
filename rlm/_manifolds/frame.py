"""A tangent space in coordinates. Ambient vectors are flat here, as in the user's Jacobian."""

from functools import cached_property
from typing import Any

import numpy as np

from rlm._manifolds import trees
from rlm._manifolds.base import Chart, Manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._typing import Floats, Integers


class Frame:
    def __init__(self, manifold: Manifold, point: Any) -> None:
        self.manifold, self.point = manifold, point
        self.flat = type(manifold) is Euclidean

    @cached_property
    def chart(self) -> Chart:
        return self.manifold._chart(self.point)

    def push(self, c: Floats) -> Floats:
        return c if self.flat else trees.flattened(self.chart.push(c), c.shape[:-1])

    def pull(self, g: Floats) -> Floats:
        return g if self.flat else self.chart.pull(self.manifold._unflattened(g))

    def retract(self, c: Floats) -> Any:
        if self.flat:
            return self.point + c.reshape(self.point.shape)
        return self.manifold.retract(self.point, self.chart.push(c))

    def retract_jointly(self, c: Floats) -> Any:
        return self.manifold._retract_jointly(self.point, self.chart.push(c))

    def carried(self, c: Floats, origin: "Frame") -> Floats:
        """Coordinates in another frame, brought here by projection."""
        return self.chart.coordinates(self.manifold.project(self.point, origin.chart.push(c)))

    def bent(self, g: Floats, c: Floats) -> Floats:
        """The Weingarten term of the Hessian's product with c, for the Euclidean gradient g."""
        return self._bent(g, self.chart.push(c))

    def _bent(self, g: Floats, tangent: Any) -> Floats:
        return self.chart.pull(
            self.manifold._bend(self.point, self.manifold._unflattened(g), tangent)
        )

    def bend_blocks(self, g: Floats) -> list[tuple[Integers, Floats]]:
        """That term's matrix: for each of `_blocks`, its coordinates and a square for each row."""
        images = self._bent(g, self._axes)
        return [(x, images[: x.shape[1], x].swapaxes(0, 1)) for x in self.manifold._blocks()]

    @cached_property
    def _axes(self) -> Any:
        """Independent pieces share a push, so the largest piece's dimension counts the pushes."""
        blocks = self.manifold._blocks()
        selectors = np.zeros((max(x.shape[1] for x in blocks), self.manifold.dim))
        for block in blocks:
            selectors[np.arange(block.shape[1]), block] = 1
        return self.chart.push(selectors)

    def sparse_basis(self) -> Any:
        pairs = zip(trees.leaves(self._axes), self.manifold._blocks(), strict=True)
        values = [leaf.reshape(len(leaf), -1)[: x.shape[1]].T.ravel() for leaf, x in pairs]
        basis = basis_pattern(self.manifold)
        basis.data = np.concatenate(values)
        basis.eliminate_zeros()
        return basis


def basis_entries(manifold: Manifold) -> int:
    return sum(
        size * x.shape[1]
        for size, x in zip(manifold._ambient_sizes(), manifold._blocks(), strict=True)
    )


def basis_pattern(manifold: Manifold) -> Any:
    """Ones where any basis may be non-zero, in CSR form."""
    from scipy.sparse import csr_array

    pairs = list(zip(manifold._ambient_sizes(), manifold._blocks(), strict=True))
    columns = np.concatenate([np.repeat(x, size // len(x), axis=0).ravel() for size, x in pairs])
    starts = np.cumsum(np.concatenate([[0], *(np.full(size, x.shape[1]) for size, x in pairs)]))
    index = np.int32 if len(columns) < 2**31 else np.int64
    arrays = np.ones(len(columns)), columns.astype(index), starts.astype(index)
    return csr_array(arrays, shape=(len(starts) - 1, manifold.dim))
