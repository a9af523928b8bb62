"""Threaded algebra on padded factors. BLAS must be held to one thread by the caller."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t

from rlm._core.dispatch cimport address, factor_address
from rlm._core.gemm cimport gemm

from rlm._core.dispatch import padded_rank
from rlm._core.memory import aligned_empty

ctypedef fused added:
    float
    double

ctypedef fused stored:
    float
    double

cdef enum:
    CHUNK_LINES = 512
    MAX_PARTS = 32  # each has a k × k partial sum


cdef void weigh(const floating *x, const double *weights, int64_t lines, int64_t stride,
                floating *out) noexcept nogil:
    cdef int64_t line, c
    cdef floating weight
    for line in range(lines):
        weight = <floating>weights[line]
        for c in range(line * stride, (line + 1) * stride):
            out[c] = weight * x[c]


def inner(a, b, int rank, int threads, line_weights=None):
    """aᵀ diag(line_weights) b over the first `rank` columns, in float64."""
    cdef int64_t lines = len(a), row_bytes = a.strides[0], first, count
    cdef int stride = a.shape[1], part, parts = min(<int64_t>MAX_PARTS, 1 + lines // CHUNK_LINES)
    cdef int64_t part_bytes = <int64_t>rank * rank * a.itemsize
    cdef bint single = a.itemsize == 4
    if rank == 0:
        return np.zeros((0, 0))
    sums = np.zeros((parts, rank, rank), a.dtype)
    weighed = None if line_weights is None else np.empty((threads, CHUNK_LINES, stride), a.dtype)
    cdef const double *weights = <double *>address(line_weights, np.float64, lines)
    cdef char *scratch = <char *>address(weighed, a.dtype, 0)
    cdef char *x = <char *>factor_address(a, a, lines)
    cdef char *y = <char *>factor_address(b, a, lines)
    cdef char *out = <char *>address(sums, a.dtype, 0)
    cdef char *rows
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        first = part * CHUNK_LINES
        while first < lines:
            count, rows = min(<int64_t>CHUNK_LINES, lines - first), y + first * row_bytes
            if weights:
                rows = scratch + threadid() * CHUNK_LINES * row_bytes
                if single:
                    weigh(<float *>y + first * stride, weights + first, count, stride,
                          <float *>rows)
                else:
                    weigh(<double *>y + first * stride, weights + first, count, stride,
                          <double *>rows)
            gemm(single, "T", rank, rank, count, rows, stride, x + first * row_bytes, stride, True,
                 out + part * part_bytes, rank)
            first = first + parts * CHUNK_LINES
    return sums.sum(axis=0, dtype=np.float64)


def transformed(a, matrix, int threads):
    """The padded factor a[:, :len(matrix)] @ matrix."""
    cdef int rank = len(matrix), stride = a.shape[1], new_stride = padded_rank(matrix.shape[1])
    cdef int64_t lines = len(a), item = a.itemsize, chunk, first
    if rank > stride:
        raise ValueError(f"the factor has fewer than {rank} columns")
    wide = np.zeros((rank, new_stride), a.dtype)
    wide[:, :matrix.shape[1]] = matrix
    result = aligned_empty(lines, new_stride, a.dtype)
    cdef char *x = <char *>factor_address(a, a, lines)
    cdef void *t = address(wide, a.dtype, 0)
    cdef char *out = <char *>address(result, a.dtype, 0)
    for chunk in prange((lines + CHUNK_LINES - 1) // CHUNK_LINES, nogil=True, num_threads=threads,
                        schedule="guided"):
        first = chunk * CHUNK_LINES
        gemm(item == 4, "N", new_stride, min(<int64_t>CHUNK_LINES, lines - first), rank, t,
             new_stride, x + first * stride * item, stride, False, out + first * new_stride * item,
             new_stride)
    return result


cdef struct Sum:
    int64_t lines, stride
    int threads
    double alpha
    const double *beta
    const double *line_weights


cdef void add_rows(Sum job, const floating *x, const added *y, stored *out) noexcept nogil:
    cdef int64_t line, c, at
    cdef double weight
    for line in prange(job.lines, num_threads=job.threads, schedule="static"):
        at = line * job.stride
        if y == NULL:
            for c in range(job.stride):
                out[at + c] = <stored>(job.alpha * x[at + c])
        else:
            weight = job.line_weights[line] if job.line_weights else 1
            for c in range(job.stride):
                out[at + c] = <stored>(job.alpha * x[at + c] + weight * job.beta[c] * y[at + c])


cdef void add_to(Sum job, const floating *x, const void *y, bint single_y, void *out,
                 bint single_out) noexcept nogil:
    if single_y and single_out:
        add_rows(job, x, <const float *>y, <float *>out)
    elif single_y:
        add_rows(job, x, <const float *>y, <double *>out)
    elif single_out:
        add_rows(job, x, <const double *>y, <float *>out)
    else:
        add_rows(job, x, <const double *>y, <double *>out)


def combined(x, y, beta, int threads, dtype=np.float64, double alpha=1, line_weights=None):
    """alpha x + diag(line_weights) y diag(beta) in `dtype`. y may be None, and beta a number."""
    cdef Sum job
    job.lines, job.stride = x.shape
    job.threads, job.alpha = threads, alpha
    betas = np.zeros(job.stride)
    betas[:np.size(beta) if np.ndim(beta) else job.stride] = beta
    result = aligned_empty(job.lines, job.stride, dtype)
    job.beta = <double *>address(betas, np.float64, job.stride)
    job.line_weights = <double *>address(line_weights, np.float64, job.lines)
    cdef void *first = factor_address(x, x, job.lines)
    cdef void *second = NULL if y is None else address(y, y.dtype, x.size)
    cdef void *out = address(result, dtype, 0)
    cdef bint single_x = x.itemsize == 4, single_out = result.itemsize == 4
    cdef bint single_y = y is not None and y.itemsize == 4
    with nogil:
        if single_x:
            add_to(job, <const float *>first, second, single_y, out, single_out)
        else:
            add_to(job, <const double *>first, second, single_y, out, single_out)
    return result
