"""The Jacobian of P_Ω on the tangent space of the fixed-rank manifold.

At X = U diag(s) Vᵀ a tangent vector is A Vᵀ + U Bᵀ with VᵀB = 0. The products here leave that
constraint to the caller. J* of a vector of samples is `sampling.multiply` on each side.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_TANGENT, rlm_kernels, rlm_sweep
from rlm._core.pattern cimport Pattern

from rlm._core.memory import aligned_empty


def normal_product(Pattern pattern, own_basis, own_step, other_basis, other_step, samples=None):
    """One side of J*J, fused: with T = P_Ω(A Vᵀ + U Bᵀ), (W ∘ T) V by rows, or its twin by columns.

    `samples` receives T, which is J of the tangent vector.
    """
    cdef const rlm_kernels *kernels = kernels_for(other_basis)
    cdef rlm_sweep job
    out = aligned_empty(pattern.lines, other_basis.shape[1], other_basis.dtype)
    memset(&job, 0, sizeof(job))
    job.mode, job.stride = RLM_TANGENT, other_basis.shape[1]
    job.a = factor_address(own_step, out, pattern.lines)
    job.p = factor_address(other_basis, out, pattern.others)
    job.b = factor_address(own_basis, out, pattern.lines)
    job.q = factor_address(other_step, out, pattern.others)
    job.out = factor_address(out, out, pattern.lines)
    job.samples = <double *>address(samples, np.float64, pattern.size)
    with nogil:
        pattern.sweep(kernels, &job)
    return out


def normal_matrix(Pattern by_row, left_basis, right_basis, int rank):
    """J*J as a dense matrix, over the entries of A and then of B, each in C order."""
    cdef int64_t m = by_row.lines, n = by_row.others, size = (m + n) * rank
    cdef int64_t stride = left_basis.shape[1], segment, e, top, side, c, d
    if not 0 <= rank <= stride:
        raise ValueError(f"the bases have fewer than {rank} columns")
    result = np.zeros((size, size))
    cdef double *out = <double *>address(result, np.float64, 0)
    cdef const double *left = <double *>address(left_basis, np.float64, m * stride)
    cdef const double *right = <double *>address(right_basis, np.float64, n * stride)
    cdef const double *u
    cdef const double *v
    cdef double w
    cdef int32_t j
    with nogil:
        for segment in range(by_row.c.panels * m):
            top = segment % m * rank
            u = left + segment % m * stride
            for e in range(by_row.c.starts[segment], by_row.c.starts[segment + 1]):
                j = by_row.c.index[e]
                w = by_row.c.weights[e] if by_row.c.weights else 1
                v, side = right + j * stride, (m + j) * rank
                for c in range(rank):
                    for d in range(rank):
                        out[(top + c) * size + top + d] += w * v[c] * v[d]
                        out[(side + c) * size + side + d] += w * u[c] * u[d]
                        out[(top + c) * size + side + d] = w * v[c] * u[d]
                        out[(side + d) * size + top + c] = w * v[c] * u[d]
    return result
