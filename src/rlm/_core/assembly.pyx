"""The reduced Gauss-Newton matrix, formed in full: the sum over rows i of K_i ⊗ l_i l_iᵀ.

K_i = W − W R_i G_i⁻¹ R_iᵀ W couples the columns that row i has entries in. Both Kronecker factors
are symmetric, so the sums are kept for pairs of columns and pairs of components: a quarter of the
matrix.
"""

from time import perf_counter

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t

from rlm._core.chunks cimport WORK_BETWEEN_CHECKS
from rlm._core.dispatch cimport address, kernels_for
from rlm._core.kernels cimport rlm_kernels
from rlm._core.pattern cimport Pattern
from rlm._core.rlm_pool cimport for_each

from rlm._core.blocks import GUARD
from rlm._core.memory import aligned_empty


cdef struct Job:
    const rlm_kernels *kernels
    int64_t rank, stride, pairs, longest, begin, end
    int parts, frozen
    double guard
    const double *left
    const double *right
    const double *shift
    const double *metric
    const double *line_weights
    double *sums
    void *by_row
    double *numbers
    int64_t *indices
    int64_t room


cdef inline int64_t triangle(int64_t size) noexcept nogil:
    return size * (size + 1) // 2


cdef inline void add_scaled(double scale, const double *x, double *y, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        y[i] += scale * x[i]


cdef void orthonormalise(Job *job, int64_t row, double *y, int64_t count) noexcept nogil:
    """Orthonormalises √W R_i stacked on √shift, after which K = √W (I − y yᵀ) √W.

    Modified Gram-Schmidt keeps K semidefinite where a Cholesky factor of G_i would not.
    """
    cdef int64_t a, b, e, length = count + job.rank
    cdef double trace = 0, dot, shift
    cdef double *column
    for a in range(job.rank):
        for e in range(count):
            trace += y[a * length + e] * y[a * length + e] / job.metric[a]
    for a in range(job.rank):
        column = y + a * length
        for b in range(job.rank):
            column[count + b] = 0
        shift = 1e100 if a == job.frozen else job.shift[a]
        if job.line_weights and (job.frozen < 0 or a < job.rank - 2):
            shift *= job.line_weights[row]
        column[count + a] = sqrt(shift + job.guard * trace * job.metric[a])
        for b in range(a + 1):
            dot = 0
            for e in range(length):
                dot += column[e] * y[b * length + e]
            if b < a:
                add_scaled(-dot, y + b * length, column, length)
        dot = 1 / sqrt(dot) if dot > 0 else 0
        for e in range(length):
            column[e] *= dot


cdef void add_rows(Job job, Pattern by_row, int part, double *scratch,
                   int64_t *columns) noexcept nogil:
    """Each part owns the pairs whose larger column it owns, so that parts share no output."""
    cdef int64_t k = job.rank, pairs = job.pairs, row, panel, e, f, a, b, count
    cdef double *outer = scratch
    cdef double *roots = outer + pairs
    cdef double *coupling = roots + job.longest
    cdef double *y = coupling + job.longest
    cdef double *target
    cdef const double *own
    cdef const int64_t *starts
    for row in range(job.begin, job.end):
        count, own = 0, job.left + row * job.stride
        for panel in range(by_row.c.panels):
            starts = by_row.c.starts + panel * by_row.lines + row
            for e in range(starts[0], starts[1]):
                columns[count] = by_row.c.index[e]
                roots[count] = sqrt(by_row.c.weights[e]) if by_row.c.weights else 1
                count += 1
        for a in range(k):
            for e in range(count):
                y[a * (count + k) + e] = roots[e] * job.right[columns[e] * job.stride + a]
            for b in range(a + 1):
                outer[triangle(a) + b] = own[a] * own[b]
        orthonormalise(&job, row, y, count)

        for e in range(count):
            if columns[e] % job.parts != part:
                continue
            for f in range(e):
                coupling[f] = 0
            coupling[e] = 1
            for a in range(k):
                add_scaled(-y[a * (count + k) + e], y + a * (count + k), coupling, e + 1)
            target = job.sums + triangle(columns[e]) * pairs
            for f in range(e + 1):
                coupling[f] *= roots[e] * roots[f]
            job.kernels.scatter(coupling, columns, e + 1, outer, pairs, target)


cdef void add_part(void *context, int64_t part, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    add_rows(job[0], <Pattern>job.by_row, part, job.numbers + part * job.room,
             job.indices + part * job.room)


def reduced_sums(Pattern by_row, left, right, shift, metric, int frozen=-1, line_weights=None,
                 double deadline=INFINITY):
    """The packed sums, or None once `perf_counter` passes `deadline`. Lines must be sorted.

    `shift` and the next three are as for the rows' `Blocks`.
    """
    cdef Job job
    job.rank, job.stride, job.longest = len(shift), right.shape[1], by_row.counts.max(initial=0)
    job.parts, job.guard = by_row.threads, GUARD["d"]
    if job.rank > job.stride:
        raise ValueError(f"the factors have fewer than {job.rank} columns")
    job.pairs = (triangle(job.rank) + 3) // 4 * 4
    cdef int64_t room = (job.pairs + (job.longest + job.rank) * (job.rank + 2) + 7) // 8 * 8
    sums = aligned_empty(triangle(by_row.others), job.pairs, np.float64)
    scratch = aligned_empty(job.parts, room, np.float64)
    columns = np.empty((job.parts, room), np.int64)
    sums[:] = scratch[:] = 0
    job.kernels = kernels_for(sums)
    job.left = <double *>address(left, np.float64, by_row.lines * job.stride)
    job.right = <double *>address(right, np.float64, by_row.others * job.stride)
    job.shift = <double *>address(shift, np.float64, job.rank)
    job.metric = <double *>address(metric, np.float64, job.rank)
    job.frozen = frozen
    job.line_weights = <double *>address(line_weights, np.float64, by_row.lines)
    job.sums = <double *>address(sums, np.float64, 0)
    job.by_row, job.room = <void *>by_row, room
    job.numbers = <double *>address(scratch, np.float64, 0)
    job.indices = <int64_t *>address(columns, np.int64, 0)
    work = np.cumsum((by_row.counts + job.rank) ** 2.0 * job.pairs / 2)
    job.end = 0
    while job.end < by_row.lines:
        PyErr_CheckSignals()
        if perf_counter() > deadline:
            return None
        job.begin = job.end
        job.end = work.searchsorted(work[job.begin] + WORK_BETWEEN_CHECKS, "right")
        with nogil:
            for_each(add_part, &job, job.parts, job.parts)
    return sums


def unpacked(sums, int64_t columns, int64_t rank, const double[:, ::1] extra,
             const double[::1] weights):
    """The matrix over the entries of R in C order, plus extra ⊗ diag(weights).

    Only its upper triangle is set.
    """
    cdef int64_t size = columns * rank, i, j, a, b
    if not extra.shape[0] == extra.shape[1] == columns or weights.shape[0] != rank:
        raise ValueError("the extra term has the wrong shape")
    matrix = aligned_empty(size, size, np.float64)
    cdef double *out = <double *>address(matrix, np.float64, 0)
    cdef int64_t pairs = max(sums.shape[1], triangle(rank))
    cdef const double *packed = <double *>address(sums, np.float64, triangle(columns) * pairs)
    cdef const double *block
    with nogil:
        for i in range(columns):
            for j in range(i, columns):
                block = packed + (triangle(j) + i) * pairs
                for a in range(rank):
                    for b in range(rank):
                        out[(i * rank + a) * size + j * rank + b] = block[
                            triangle(max(a, b)) + min(a, b)
                        ]
                    out[(i * rank + a) * size + j * rank + a] += extra[i, j] * weights[a]
    return matrix
