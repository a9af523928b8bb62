"""The geometry of completion and of CP, as manifolds for any residual.

Points are kept in factors. Tangent vectors are whole arrays, as the user's Jacobian is.
"""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds import fixed_rank, segre
from rlm._manifolds.base import Batch, BuiltIn, Chart, checked_parts
from rlm._manifolds.linalg import Complement, polar, transposed
from rlm._typing import Floats

_Svd = tuple[Floats, Floats, Floats]
_Term = tuple[Floats, tuple[Floats, ...]]


class _Factored(BuiltIn):
    def project(self, x: Any, v: Floats) -> Floats:
        chart = self._chart(x)
        return np.asarray(chart.push(chart.pull(v)))


class FixedRank(_Factored):
    """Matrices of one rank, with the Frobenius metric.

    A point is a thin SVD ``(U, s, Vt)``, with `s` above 0. A tangent vector is a whole m × n
    matrix, and a Jacobian is with respect to that. There is no `exp`, `log` or `dist`.

    Parameters
    ----------
    m, n : int
        The numbers of rows and of columns.
    k : int
        The rank, at most the shorter side.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> from rlm.manifolds import FixedRank
    >>> U, s, Vt = FixedRank(5, 4, 2).random_point()
    >>> U.shape, s.shape, Vt.shape
    ((5, 2), (2,), (2, 4))
    """

    _requirement = (
        "in a point (U, s, Vt), U and Vt.T must have orthonormal columns, and s be above 0"
    )

    def __init__(self, m: int, n: int, k: int) -> None:
        m, n, k = (_checks.integer(*x, 1) for x in zip("mnk", (m, n, k), strict=True))
        if k > min(m, n):
            raise ValueError(f"k must be at most {min(m, n)}, the shorter side, not {k}")
        self.shape, self._arguments, self.dim, self._rank = (m, n), (m, n, k), k * (m + n - k), k

    def retract(self, x: _Svd, v: Floats) -> _Svd:
        point = fixed_rank.Point(x[0], x[1], transposed(x[2]))
        tangent = fixed_rank.project(point, v @ point.V, transposed(v) @ point.U)
        U, s, V = fixed_rank.retract(point, *tangent)
        return U, s, transposed(V)

    def _embedded(self, x: _Svd) -> Floats:
        product: Floats = x[0] * x[1][..., None, :] @ x[2]
        return product

    def _variation(self, x: _Svd, v: Floats, einsum: Any) -> _Svd:
        """Their product moves along v, though U does not stay orthonormal."""
        U, s, Vt = x
        along_rows = v @ transposed(Vt)
        across = transposed(U) @ v - (transposed(U) @ along_rows) @ Vt
        return along_rows / s[..., None, :], 0 * s, across / s[..., None]

    def _arrays(self, name: str, x: Any, batch: Batch) -> _Svd:
        (m, n), k = self.shape, self._rank
        U, s, Vt = checked_parts(name, x, 3, "(U, s, Vt)")
        return (
            _checks.finite_array(f"U in {name}", U, (*batch, m, k)),
            _checks.finite_array(f"s in {name}", s, (*batch, k)),
            _checks.finite_array(f"Vt in {name}", Vt, (*batch, k, n)),
        )

    def _nearest(self, x: _Svd) -> _Svd:
        return polar(x[0]), np.where(x[1] > 0, x[1], np.nan), polar(x[2])

    def _random(self, rng: np.random.Generator, batch: Batch) -> _Svd:
        left, right = (rng.standard_normal((*batch, side, self._rank)) for side in self.shape)
        U, s, V = fixed_rank.from_factors(left, right)
        return U, s, transposed(V)

    def _chart(self, x: _Svd) -> Chart:
        U, _, Vt = x
        across, count = Complement(transposed(Vt)), self.shape[0] * self._rank

        def push(c: Floats) -> Floats:
            a = c[..., :count].reshape(*c.shape[:-1], self.shape[0], self._rank)
            return a @ Vt + U @ transposed(across.push(c[..., count:]))

        def pull(g: Floats) -> Floats:
            a = g @ transposed(Vt)
            parts = a.reshape(*a.shape[:-2], count), across.pull(transposed(g) @ U)
            return np.concatenate(parts, axis=-1)

        return Chart(push, pull, pull)

    def _sizes(self, x: _Svd) -> Floats:
        return np.asarray(x[1].max(axis=-1)[..., None] * np.full(self.dim, self.dim**-0.5))


class Segre(_Factored):
    """Tensors of rank one, with the Frobenius metric.

    A point is ``(weight, vectors)``: a number other than 0, and a tuple with a unit vector for each
    mode. A tangent vector is a whole tensor, and a Jacobian is with respect to that. There is no
    `exp`, `log` or `dist`.

    Parameters
    ----------
    *shape : int
        The tensor's sides, two or more.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> from rlm.manifolds import Segre
    >>> weight, vectors = Segre(4, 3, 2).random_point()
    >>> [vector.shape for vector in vectors]
    [(4,), (3,), (2,)]
    """

    _requirement = "in a point (weight, vectors), the weight must not be 0, and vectors have norm 1"

    def __init__(self, *shape: int) -> None:
        self.shape = self._arguments = tuple(_checks.integer("each side", x, 1) for x in shape)
        if len(shape) < 2:
            raise ValueError("Segre needs two or more sides, as in Segre(4, 3, 2)")
        self.dim = segre.dimension(self.shape)

    def retract(self, x: _Term, v: Floats) -> _Term:
        changes = np.concatenate(self._contractions(x[1], v), axis=-1)
        batch = changes.shape[:-1]

        def stack(rows: Floats) -> Floats:
            return np.broadcast_to(rows, changes.shape).reshape(-1, changes.shape[-1]).T.copy()

        weights = np.broadcast_to(x[0], batch).flatten()
        terms = segre.Terms(weights, stack(np.concatenate(x[1], axis=-1)), self.shape)
        moved = segre.retract(terms, segre.project(terms, stack(changes)))
        return moved.weights.reshape(batch)[()], tuple(
            a.T.reshape(*batch, -1) for a in moved.factors
        )

    def _contractions(
        self, vectors: tuple[Floats, ...], tensor: Floats, einsum: Any = np.einsum
    ) -> list[Floats]:
        """For each mode, the tensor times the vectors of all the others."""
        modes = range(len(vectors))
        operands: list[Any] = [(vector, [..., k]) for k, vector in enumerate(vectors)]
        return [
            einsum(tensor, [..., *modes], *sum(operands[:k] + operands[k + 1 :], ()), [..., k])
            for k in modes
        ]

    def _embedded(self, x: _Term) -> Floats:
        tensor = np.asarray(x[0])
        for k, vector in enumerate(x[1]):
            tensor = tensor[..., None] * vector[(..., *[None] * k, slice(None))]
        return tensor

    def _variation(self, x: _Term, v: Floats, einsum: Any) -> _Term:
        weight, vectors = x
        parts = self._contractions(vectors, v, einsum)
        along = (parts[0] * vectors[0]).sum(axis=-1)
        pairs = zip(parts, vectors, strict=True)
        return along, tuple((g - along[..., None] * a) / weight[..., None] for g, a in pairs)

    def _arrays(self, name: str, x: Any, batch: Batch) -> _Term:
        weight, vectors = checked_parts(name, x, 2, "(weight, vectors)")
        order = len(self.shape)
        vectors = checked_parts(f"the vectors in {name}", vectors, order, f"of {order}")
        return _checks.finite_array(f"the weight in {name}", weight, batch), tuple(
            _checks.finite_array(f"vector {k} in {name}", vectors[k], (*batch, side))
            for k, side in enumerate(self.shape)
        )

    def _nearest(self, x: _Term) -> _Term:
        vectors = tuple(a / np.linalg.norm(a, axis=-1, keepdims=True) for a in x[1])
        return np.where(x[0] != 0, x[0], np.nan)[()], vectors

    def _random(self, rng: np.random.Generator, batch: Batch) -> _Term:
        vectors = tuple(rng.standard_normal((*batch, side)) for side in self.shape)
        return self._nearest((np.exp(rng.standard_normal(batch) / 2), vectors))

    def _chart(self, x: _Term) -> Chart:
        vectors = x[1]
        across = [Complement(a[..., None]) for a in vectors[1:]]
        cuts = np.cumsum([self.shape[0], *(side - 1 for side in self.shape[1:-1])])

        def push(c: Floats) -> Floats:
            first, *rest = np.split(c, cuts, axis=-1)
            tangent, term = first, vectors[0]
            for k, part in enumerate(rest):
                spread = (..., *[None] * (k + 1), slice(None))
                vector, change = vectors[k + 1][spread], across[k].push(part)[..., 0][spread]
                tangent = tangent[..., None] * vector + term[..., None] * change
                term = term[..., None] * vector
            return tangent

        def pull(g: Floats) -> Floats:
            first, *rest = self._contractions(vectors, g)
            parts = (q.pull(a[..., None]) for q, a in zip(across, rest, strict=True))
            return np.concatenate([first, *parts], axis=-1)

        return Chart(push, pull, pull)

    def _sizes(self, x: _Term) -> Floats:
        return np.multiply.outer(np.abs(x[0]), np.ones(self.dim))
