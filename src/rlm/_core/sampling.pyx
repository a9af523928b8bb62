"""P_Ω, the sampling of a low-rank matrix at the observed entries, and its adjoint."""

import numpy as np

from cython cimport floating
from libc.stdint cimport int64_t
from libc.string cimport memset

from rlm._core.dispatch cimport address, factor_address, kernels_for, rows_address
from rlm._core.kernels cimport RLM_OVERREAD, RLM_RESIDUAL, RLM_SPREAD, rlm_kernels, rlm_sweep
from rlm._core.pattern cimport Pattern, require_same_shape
from rlm._core.rlm_pool cimport for_ranges
from rlm._core.scaled_dot cimport scaled_dot

from rlm._core.memory import aligned_empty


def residual_gradient(Pattern pattern, own, other, samples=None, weighted=None,
                      Pattern further=None):
    """With E = own otherᵀ − A on the pattern: sum(W ∘ E²), and (W ∘ E) other.

    `samples` (float64) receives E, and `weighted` (float32) receives W ∘ E. The entries of the
    pattern `further` are added to both sums.
    """
    cdef const rlm_kernels *kernels = kernels_for(other)
    cdef rlm_sweep job
    cdef double squares
    out = aligned_empty(pattern.lines, other.shape[1], other.dtype)
    memset(&job, 0, sizeof(job))
    job.mode, job.stride, job.values = RLM_RESIDUAL, other.shape[1], pattern.value_data
    job.a = factor_address(own, other, pattern.lines)
    job.p = factor_address(other, other, pattern.others)
    job.out = factor_address(out, other, pattern.lines)
    job.samples = <double *>address(samples, np.float64, pattern.size)
    job.weighted = <float *>address(weighted, np.float32, pattern.size)
    with nogil:
        squares = pattern.sweep(kernels, &job)
    if further is not None:
        require_same_shape(pattern, further)
        job.values, job.samples, job.weighted, job.adds = further.value_data, NULL, NULL, True
        with nogil:
            squares += further.sweep(kernels, &job)
    if pattern.comm is None:
        return squares, out
    return pattern.comm.sum(squares), pattern.comm.sum(out) if pattern.shared else out


def multiply(Pattern pattern, values, other):
    """(W ∘ S) other, where S holds `values` on the pattern, or is the data if those are None."""
    cdef const rlm_kernels *kernels = kernels_for(other)
    cdef rlm_sweep job
    out = aligned_empty(pattern.lines, other.shape[1], other.dtype)
    memset(&job, 0, sizeof(job))
    job.mode, job.stride = RLM_SPREAD, other.shape[1]
    job.values = <double *>address(values, np.float64, pattern.size + RLM_OVERREAD)
    if values is None:
        job.values = pattern.value_data
    job.p = factor_address(other, other, pattern.others)
    job.out = factor_address(out, other, pattern.lines)
    with nogil:
        pattern.sweep(kernels, &job)
    return pattern.comm.sum(out) if pattern.shared else out


cdef struct Pairs:
    const void *left
    const double *scales
    const void *right
    const int64_t *rows
    const int64_t *cols
    double *out
    int64_t rank, left_stride, right_stride
    bint single


cdef void sample_pairs(Pairs job, const floating *left, const floating *right, int64_t begin,
                       int64_t end) noexcept nogil:
    cdef int64_t e
    for e in range(begin, end):
        job.out[e] = scaled_dot(left + job.rows[e] * job.left_stride, job.scales,
                                right + job.cols[e] * job.right_stride, job.rank)


cdef void sample_range(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Pairs job = (<Pairs *>context)[0]
    if job.single:
        sample_pairs(job, <const float *>job.left, <const float *>job.right, begin, end)
    else:
        sample_pairs(job, <const double *>job.left, <const double *>job.right, begin, end)


def sample(left, scales, right, rows, cols, int threads):
    """left diag(scales) rightᵀ at the pairs (rows, cols), which must be in range.

    Both factors are float32, or both float64. Their rows may have padding.
    """
    cdef int64_t count = len(rows)
    cdef Pairs job
    result = np.empty(count)
    job.rank, job.out = len(scales), <double *>address(result, np.float64, count)
    job.single = left.dtype == np.float32
    dtype = np.float32 if job.single else np.float64
    job.left = rows_address(left, dtype, job.rank, &job.left_stride)
    job.scales = <double *>address(scales, np.float64, job.rank)
    job.right = rows_address(right, dtype, job.rank, &job.right_stride)
    job.rows = <int64_t *>address(rows, np.int64, count)
    job.cols = <int64_t *>address(cols, np.int64, count)
    with nogil:
        for_ranges(sample_range, &job, count, threads)
    return result
