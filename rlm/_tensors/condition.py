"""κ = 1 / σ_min(J), in orthonormal bases of the terms' tangent spaces.

From Breiding and Vannieuwenhoven, The condition number of join decompositions (SIMAX 2018).
"""

import math
from collections.abc import Sequence

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._tensors.gram_system import GramSystem
from rlm._tensors.system import Damping, solved
from rlm._typing import Floats

_LARGEST_SVD = 2e9  # multiply-adds
_LARGEST_DIRECT = 4000


def condition_number(factors: Sequence[Floats]) -> float:
    rank = factors[0].shape[1]
    # All directions outside a factor's span behave alike, so one of them stands for the rest.
    terms = segre.from_factors(
        [np.vstack([np.linalg.qr(a, "r"), np.zeros(rank)]) if len(a) > rank else a for a in factors]
    )
    cells, freedom = math.prod(terms.shape), rank * segre.dimension(terms.shape)
    if freedom > cells:
        return math.inf
    if cells * freedom**2 > _LARGEST_SVD:
        return _by_lanczos(terms)
    bases = [segre.tangent_basis([a[:, i] for a in terms.factors]) for i in range(rank)]
    least = float(np.linalg.svd(np.hstack(bases), compute_uv=False)[-1])
    return 1 / least if least > 1e-15 else math.inf


def _by_lanczos(terms: Terms) -> float:
    """On (J*J)⁻¹. That squares κ, so beyond about 1e7 it looks infinite."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    system, size = GramSystem(terms, _LARGEST_DIRECT), terms.vectors.size
    undamped = Damping(0.0, np.zeros(len(terms.weights)))
    factorization = system.factorize(undamped) if system.direct else None

    def inverse(flat: Floats) -> Floats:
        rhs = segre.project(terms, flat.reshape(terms.vectors.shape).copy())
        if factorization is not None:
            return segre.project(terms, factorization.solve(rhs)).ravel()
        solution = solved(system, rhs, undamped, terms.shape[0], 1e-7, 5000)
        if solution is None or not solution.solved:
            raise np.linalg.LinAlgError
        return solution.vector.ravel()

    operator = LinearOperator((size, size), inverse, dtype=np.float64)
    try:
        first = np.random.default_rng(0).standard_normal(size)
        largest = float(eigsh(operator, 1, v0=first, tol=1e-6, return_eigenvectors=False)[0])
    except (np.linalg.LinAlgError, ArpackError):
        return math.inf
    return math.sqrt(largest) if 0 < largest < 1e15 else math.inf
