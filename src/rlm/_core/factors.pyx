"""Threaded algebra on padded factors. BLAS must be held to one thread by the caller."""

import numpy as np

from cython cimport floating
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rlm._core.blas cimport add_gram, gemm
from rlm._core.dispatch cimport address, factor_address
from rlm._core.rlm_pool cimport for_each, for_ranges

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


cdef struct Product:
    int64_t lines, rank, stride, new_stride, item, parts
    int64_t x_rank, x_stride  # of an inner product's first factor
    const char *x
    const char *y
    const double *weights
    char *scratch  # a chunk of y for each thread
    char *out


cdef void inner_part(void *context, int64_t part, int thread) noexcept nogil:
    cdef Product *job = <Product *>context
    cdef int64_t first = part * CHUNK_LINES, row_bytes = job.stride * job.item, count
    cdef const char *rows
    cdef char *weighed
    while first < job.lines:
        count, rows = min(<int64_t>CHUNK_LINES, job.lines - first), job.y + first * row_bytes
        if job.weights:
            weighed = job.scratch + thread * CHUNK_LINES * row_bytes
            if job.item == 4:
                weigh(<float *>rows, job.weights + first, count, job.stride, <float *>weighed)
            else:
                weigh(<double *>rows, job.weights + first, count, job.stride, <double *>weighed)
            rows = weighed
        gemm(job.item == 4, "NT", job.rank, job.x_rank, count, rows, job.stride,
             job.x + first * job.x_stride * job.item, job.x_stride, True,
             job.out + part * job.x_rank * job.rank * job.item, job.rank)
        first += job.parts * CHUNK_LINES


def inner(a, b, int rank, int threads, line_weights=None):
    """aᵀ diag(line_weights) b over the first `rank` columns, in float64."""
    return cross(a, rank, b, rank, threads, line_weights)


def cross(a, int a_rank, b, int b_rank, int threads, line_weights=None):
    """The same for factors of different widths."""
    cdef Product job
    if a_rank == 0 or b_rank == 0:
        return np.zeros((a_rank, b_rank))
    if a_rank > a.shape[1] or b_rank > b.shape[1] or a.dtype != b.dtype:
        raise ValueError("the factors are too narrow, or differ in precision")
    job.lines, job.rank, job.stride, job.item = len(a), b_rank, b.shape[1], a.itemsize
    job.x_rank, job.x_stride = a_rank, a.shape[1]
    job.parts = min(<int64_t>MAX_PARTS, 1 + job.lines // CHUNK_LINES)
    sums = np.zeros((job.parts, a_rank, b_rank), a.dtype)
    weighed = np.empty((threads * (line_weights is not None), CHUNK_LINES, job.stride), a.dtype)
    job.weights = <double *>address(line_weights, np.float64, job.lines)
    job.scratch, job.out = <char *>address(weighed, a.dtype, 0), <char *>address(sums, a.dtype, 0)
    job.x, job.y = <char *>factor_address(a, a, job.lines), <char *>factor_address(b, b, job.lines)
    with nogil:
        for_each(inner_part, &job, job.parts, threads)
    return sums.sum(axis=0, dtype=np.float64)


cdef void gram_part(void *context, int64_t part, int thread) noexcept nogil:
    cdef Product *job = <Product *>context
    cdef int64_t first = job.lines * part // job.parts, end = job.lines * (part + 1) // job.parts
    add_gram(job.item == 4, job.rank, end - first, job.x + first * job.stride * job.item,
             job.stride, job.out + part * job.rank * job.rank * job.item, job.rank)


def symmetric_inner(a, int rank, int threads):
    """aᵀ a over the first `rank` columns, in float64. It has half the work of `inner`."""
    cdef Product job
    if not 0 < rank <= a.shape[1]:
        raise ValueError(f"the factor does not have {rank} columns")
    job.lines, job.rank, job.stride, job.item = len(a), rank, a.shape[1], a.itemsize
    job.parts = min(<int64_t>MAX_PARTS, 2 + 2 * (job.lines // (32 * rank)))
    sums = np.zeros((job.parts, rank, rank), a.dtype)
    job.x, job.out = <char *>factor_address(a, a, job.lines), <char *>address(sums, a.dtype, 0)
    with nogil:
        for_each(gram_part, &job, job.parts, threads)
    half = sums.sum(axis=0, dtype=np.float64)
    return half + np.triu(half, 1).T


cdef void turn_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Product *job = <Product *>context
    cdef int64_t first = chunk * CHUNK_LINES, row_bytes = job.stride * job.item
    cdef int64_t count = min(<int64_t>CHUNK_LINES, job.lines - first)
    cdef char *copy = job.scratch + thread * CHUNK_LINES * row_bytes
    memcpy(copy, job.out + first * row_bytes, count * row_bytes)
    gemm(job.item == 4, "NN", job.rank, count, job.rank, job.y, job.rank, copy, job.stride, False,
         job.out + first * row_bytes, job.stride)


def turn(a, matrix, int threads):
    """Multiplies the factor's first columns by a square matrix, in place."""
    cdef Product job
    job.lines, job.rank, job.stride, job.item = len(a), len(matrix), a.shape[1], a.itemsize
    if job.rank > job.stride or matrix.shape[1] != job.rank:
        raise ValueError("the matrix is not square, or is wider than the factor")
    square = np.ascontiguousarray(matrix, a.dtype)
    copies = aligned_empty(threads * CHUNK_LINES, job.stride, a.dtype)
    job.y, job.scratch = <char *>address(square, a.dtype, 0), <char *>address(copies, a.dtype, 0)
    job.out = <char *>factor_address(a, a, job.lines)
    with nogil:
        for_each(turn_chunk, &job, (job.lines + CHUNK_LINES - 1) // CHUNK_LINES, threads)


cdef void transform_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Product *job = <Product *>context
    cdef int64_t first = chunk * CHUNK_LINES
    gemm(job.item == 4, "NN", job.new_stride, min(<int64_t>CHUNK_LINES, job.lines - first),
         job.rank, job.y, job.new_stride, job.x + first * job.stride * job.item, job.stride, False,
         job.out + first * job.new_stride * job.item, job.new_stride)


def transformed(a, matrix, int threads):
    """The padded factor a[:, :len(matrix)] @ matrix."""
    cdef Product job
    job.lines, job.rank, job.stride, job.item = len(a), len(matrix), a.shape[1], a.itemsize
    job.new_stride = padded_rank(matrix.shape[1])
    if job.rank > job.stride:
        raise ValueError(f"the factor has fewer than {job.rank} columns")
    wide = np.zeros((job.rank, job.new_stride), a.dtype)
    wide[:, :matrix.shape[1]] = matrix
    result = aligned_empty(job.lines, job.new_stride, a.dtype)
    job.x, job.y = <char *>factor_address(a, a, job.lines), <char *>address(wide, a.dtype, 0)
    job.out = <char *>address(result, a.dtype, 0)
    with nogil:
        for_each(transform_chunk, &job, (job.lines + CHUNK_LINES - 1) // CHUNK_LINES, threads)
    return result


cdef struct Sum:
    int64_t stride
    double alpha
    const double *beta
    const double *line_weights
    const void *x
    const void *y
    void *out
    bint single_x, single_y, single_out


cdef void add_rows(Sum job, int64_t begin, int64_t end, const floating *x, const added *y,
                   stored *out) noexcept nogil:
    cdef int64_t line, c, at
    cdef double weight
    if y == NULL:
        for at in range(begin * job.stride, end * job.stride):
            out[at] = <stored>(job.alpha * x[at])
        return
    for line in range(begin, end):
        at, weight = line * job.stride, job.line_weights[line] if job.line_weights else 1
        for c in range(job.stride):
            out[at + c] = <stored>(job.alpha * x[at + c] + weight * job.beta[c] * y[at + c])


cdef void add_to(Sum job, int64_t begin, int64_t end, const floating *x) noexcept nogil:
    if job.single_y and job.single_out:
        add_rows(job, begin, end, x, <const float *>job.y, <float *>job.out)
    elif job.single_y:
        add_rows(job, begin, end, x, <const float *>job.y, <double *>job.out)
    elif job.single_out:
        add_rows(job, begin, end, x, <const double *>job.y, <float *>job.out)
    else:
        add_rows(job, begin, end, x, <const double *>job.y, <double *>job.out)


cdef void add_range(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Sum job = (<Sum *>context)[0]
    if job.single_x:
        add_to(job, begin, end, <const float *>job.x)
    else:
        add_to(job, begin, end, <const double *>job.x)


def combined(x, y, beta, int threads, dtype=np.float64, double alpha=1, line_weights=None):
    """alpha x + diag(line_weights) y diag(beta) in `dtype`. y may be None, and beta a number."""
    cdef Sum job
    cdef int64_t lines = len(x)
    job.stride, job.alpha = x.shape[1], alpha
    betas = np.zeros(job.stride)
    betas[:np.size(beta) if np.ndim(beta) else job.stride] = beta
    result = aligned_empty(lines, job.stride, dtype)
    job.beta = <double *>address(betas, np.float64, job.stride)
    job.line_weights = <double *>address(line_weights, np.float64, lines)
    job.x, job.out = factor_address(x, x, lines), address(result, dtype, 0)
    job.y = NULL if y is None else address(y, y.dtype, x.size)
    job.single_x, job.single_out = x.itemsize == 4, result.itemsize == 4
    job.single_y = y is not None and y.itemsize == 4
    with nogil:
        for_ranges(add_range, &job, lines, threads)
    return result
