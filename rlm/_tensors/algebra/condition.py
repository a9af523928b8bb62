"""κ = 1 / σ_min(J), in orthonormal bases of the terms' tangent spaces.

From Breiding and Vannieuwenhoven, The condition number of join decompositions (SIMAX 2018).
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.subproblems.cg import Operator
from rlm._runtime.threads import thread_count
from rlm._tensors.algebra.gram_system import GramSystem
from rlm._tensors.algebra.listed_system import ListedSystem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.masked_system import MaskedSystem
from rlm._tensors.algebra.system import Damping, System, solve_damped
from rlm._tensors.algebra.target import Target
from rlm._typing import Flags, Floats, Integers

SMALL_TENSOR = 1_000_000  # cells
_LARGEST_SVD = 2e9  # the most multiply-adds to spend on a dense SVD of J
# The most unknowns for which J*J is factorised, without and with missing cells.
_LARGEST_DIRECT = 4000
_LARGEST_MASKED = 1500
_SINGULAR = 1e-14  # an eigenvalue of J*J below this is lost in rounding
# LOBPCG runs in rounds, until one lowers the eigenvalue by less than the share `_SETTLED`.
_ROUND_ITERATIONS = 50
_MOST_ROUNDS = 12
_SETTLED = 1e-3


def condition_number(factors: Sequence[Floats]) -> float:
    rank = factors[0].shape[1]
    # All directions outside a factor's span behave alike, so one of them stands for the rest.
    terms = segre.from_factors(
        [np.vstack([np.linalg.qr(a, "r"), np.zeros(rank)]) if len(a) > rank else a for a in factors]
    )
    cells = math.prod(terms.shape)
    freedom = rank * segre.dimension(terms.shape)
    if freedom > cells:
        return math.inf
    if cells * freedom**2 > _LARGEST_SVD:
        return _by_lanczos(terms, GramSystem(terms, _LARGEST_DIRECT))
    return _by_svd(terms)


def masked_condition_number(factors: Sequence[Floats], seen: Flags) -> float:
    """The condition number when J has rows only for the cells that are `seen`."""
    longest = int(np.argmax(seen.shape))
    modes = [longest, *(k for k in range(seen.ndim) if k != longest)]
    terms = segre.from_factors([factors[k] for k in modes])
    seen = np.ascontiguousarray(seen.transpose(modes))
    rank = len(terms.weights)
    freedom = rank * segre.dimension(terms.shape)
    if freedom > np.count_nonzero(seen):
        return math.inf
    if seen.size * freedom**2 <= _LARGEST_SVD:
        return _by_svd(terms, seen.ravel())
    system = MaskedSystem(
        Target(np.zeros(seen.shape), seen, threads=thread_count()), terms, _LARGEST_MASKED
    )
    return _on_observed_cells(terms, system)


def listed_condition_number(factors: Sequence[Floats], positions: Sequence[Integers]) -> float:
    """The same for listed cells, with no array of the tensor's size unless that is small."""
    terms = segre.from_factors(factors)
    count = len(positions[0])
    if math.prod(terms.shape) <= SMALL_TENSOR:
        seen = np.zeros(terms.shape, bool)
        seen[tuple(positions)] = True
        return masked_condition_number(factors, seen)
    if len(terms.weights) * segre.dimension(terms.shape) > count:
        return math.inf
    indices = [x.astype(np.int32) for x in positions]
    target = ListedTarget.sort(indices, np.zeros(count), terms.shape, 1.0, thread_count())
    return _on_observed_cells(terms, ListedSystem(target, terms))


def _on_observed_cells(terms: Terms, system: System) -> float:
    # A row that its own slice does not determine is the usual cause, and is quick to find.
    blocks = np.concatenate([system.row_blocks(mode) for mode in range(len(terms.shape))])
    if np.linalg.eigvalsh(blocks).min() < _SINGULAR * np.abs(blocks).max():
        return math.inf
    return _by_lanczos(terms, system) if system.direct else _by_lobpcg(terms, system)


def _by_svd(terms: Terms, cells: Flags | slice = slice(None)) -> float:
    vectors = ([a[:, i] for a in terms.factors] for i in range(len(terms.weights)))
    jacobian = np.hstack([segre.tangent_basis(x)[cells] for x in vectors])
    least = float(np.linalg.svd(jacobian, compute_uv=False)[-1])
    return 1 / least if least > 1e-15 else math.inf


def _by_lobpcg(terms: Terms, system: System) -> float:
    """Finds κ to about three digits, in far fewer passes over the cells than solves by CG take."""
    from scipy.sparse.linalg import lobpcg

    shape = terms.vectors.shape
    preconditioner = system.preconditioner(Damping(0.0, np.zeros(shape[1])))
    if preconditioner is None:
        return math.inf

    def on_tangents(operator: Operator) -> Operator:
        def apply(column: Floats) -> Floats:
            change = column.reshape(shape)
            tangent = segre.project(terms, change.copy())
            return (segre.project(terms, operator(tangent)) + change - tangent).ravel()

        return lambda block: np.column_stack([apply(x) for x in block.T])

    product = on_tangents(system.product)
    precondition = on_tangents(preconditioner)
    block = precondition(np.random.default_rng(0).standard_normal((math.prod(shape), 2)))
    least = 2.0
    with warnings.catch_warnings(action="ignore"):  # LOBPCG warns that it has not met `tol`
        for _ in range(_MOST_ROUNDS):
            found = lobpcg(
                product, block, M=precondition, tol=1e-300, maxiter=_ROUND_ITERATIONS, largest=False
            )
            before = least
            least = float(found[0].min())
            block = np.asarray(found[1], np.float64)
            if least < _SINGULAR or least > (1 - _SETTLED) * before:
                break
    return math.inf if least < _SINGULAR else least**-0.5


def _by_lanczos(terms: Terms, system: System) -> float:
    """Finds the largest eigenvalue of (J*J)⁻¹. That is κ², so a κ over about 1e7 looks infinite."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    size = terms.vectors.size
    undamped = Damping(0.0, np.zeros(len(terms.weights)))
    factorization = system.factorize(undamped) if system.direct else None

    def inverse(flat: Floats) -> Floats:
        rhs = segre.project(terms, flat.reshape(terms.vectors.shape).copy())
        if factorization is not None:
            return segre.project(terms, factorization.solve(rhs)).ravel()
        solution = solve_damped(
            system, rhs, undamped, terms.shape[0], tolerance=1e-7, most_iterations=5000
        )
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
