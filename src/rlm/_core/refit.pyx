"""A few steps of CG on each line's ridge regression, from a guess.

A step is linear in the rank, where a Gram block is quadratic (Takács, Pilászy and Tikk, RecSys
2011). A line takes all its steps at once, while the rows that it gathers are still in cache.
"""

import numpy as np

from cython cimport floating
from libc.stdint cimport int64_t
from libc.string cimport memset

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport (
    RLM_CROSS, RLM_RESIDUAL, rlm_kernels, rlm_pattern, rlm_refit, rlm_sweep,
)
from rlm._core.pattern cimport Pattern
from rlm._core.prefetching cimport prefetch
from rlm._core.rlm_pool cimport for_each

from rlm._core.dispatch import padded
from rlm._core.memory import aligned_empty


cdef enum:
    MOST_PREFETCHED = 16  # rows; the sweep looks as far ahead by itself

cdef struct Work:
    const rlm_kernels *kernels
    rlm_sweep gradient, product
    rlm_refit lines
    int steps
    const rlm_pattern *pattern
    const int64_t *cuts
    int64_t row_bytes, scratch_bytes
    char *scratch  # for each thread, one line's residual, direction and product
    double[MAX_CHUNKS] costs
    double[MAX_CHUNKS] gradients  # their squares, if there are no steps


cdef void prefetch_line(const Work *work, int64_t line) noexcept nogil:
    """The start of each row that it will gather. The processor then fetches the rest."""
    cdef const rlm_pattern *pattern = work.pattern
    cdef int64_t e, first = pattern.starts[line]
    cdef const char *row
    for e in range(first, min(pattern.starts[line + 1], first + MOST_PREFETCHED)):
        row = <const char *>work.gradient.p + pattern.index[e] * work.row_bytes
        prefetch(row)
        prefetch(row + 64)


cdef double squares_of(const floating *numbers, int64_t count) noexcept nogil:
    cdef int64_t c
    cdef double[4] parts = [0, 0, 0, 0]
    for c in range(count):
        parts[c % 4] += <double>numbers[c] * numbers[c]
    return parts[0] + parts[1] + parts[2] + parts[3]


cdef void refit_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    """The kernels see one line at a time, as the first of its own pattern and factors."""
    cdef Work *work = <Work *>context
    cdef rlm_pattern pattern = work.pattern[0]
    cdef rlm_sweep gradient = work.gradient, product = work.product
    cdef rlm_refit one = work.lines
    cdef double cost = 0, squares = 0
    cdef int64_t line, panel, end = work.cuts[chunk + 1]
    cdef int step
    cdef char *scratch = work.scratch + thread * work.scratch_bytes
    one.residual = scratch
    product.b = one.direction = scratch + work.row_bytes
    one.product = gradient.out = product.out = scratch + 2 * work.row_bytes
    for line in range(work.cuts[chunk], end):
        pattern.starts = work.pattern.starts + line
        gradient.a = one.x = <char *>work.lines.x + line * work.row_bytes
        one.mass = work.lines.mass + line
        if one.line_weights:
            one.line_weights = work.lines.line_weights + line
        for step in range(work.steps + 1):
            for panel in range(pattern.panels):
                cost += work.kernels.sweep(&pattern, &product if step else &gradient, panel, 0, 1)
            if step == 0 and line + 1 < end:
                prefetch_line(work, line + 1)
            cost += work.kernels.refit(&one, step, 0, 1)
        if work.steps == 0 and work.row_bytes == 4 * one.stride:
            squares += squares_of(<const float *>one.residual, one.stride)
        elif work.steps == 0:
            squares += squares_of(<const double *>one.residual, one.stride)
    work.costs[chunk], work.gradients[chunk] = cost, squares


cdef refit_shared(Pattern pattern, Work *work, own):
    """Each step waits for the other processes' sums."""
    cdef double squares
    cdef int step
    residual, direction, product = [aligned_empty(len(own), own.shape[1], own.dtype)
                                    for _ in range(3)]
    work.lines.residual = factor_address(residual, own, pattern.lines)
    work.product.b = work.lines.direction = factor_address(direction, own, pattern.lines)
    work.gradient.out = work.product.out = factor_address(product, own, pattern.lines)
    work.lines.product = work.product.out
    cost = 0.0
    for step in range(work.steps + 1):
        with nogil:
            squares = pattern.sweep(work.kernels, &work.product if step else &work.gradient)
        cost += pattern.comm.sum(squares)
        pattern.comm.sum(product)
        cost += work.kernels.refit(&work.lines, step, 0, pattern.lines)
    return cost, 0.0 if work.steps else float(np.square(residual).sum(dtype=np.float64))


def refit(Pattern pattern, own, other, shift, typical, mass, int steps, int frozen=-1,
          line_weights=None, common_shift=0.0):
    """Lowers sum(W ∘ E²) + sum(shift ∘ own²) by changing `own` in place.

    Returns what remains and, if it takes no `steps`, the squared norm of half its gradient.
    `typical` is the mean square of each column of `other`, and `mass` each line's total weight.
    kernels.h explains `frozen` and `line_weights`. Those do not apply to the `common_shift`.
    """
    cdef Work work
    cdef int rank = len(shift), stride = other.shape[1]
    cdef int components = rank - 2 * (frozen >= 0)
    if rank > stride or frozen >= rank:
        raise ValueError(f"the factor has fewer than {rank} columns")
    table = np.zeros((4, rank))
    table[0, :components], table[1, components:] = shift[:components], shift[components:]
    table[1] += common_shift
    table[2], table[3] = typical, np.arange(rank) != frozen
    columns = padded(table, other.dtype)

    memset(&work, 0, sizeof(work))
    work.kernels, work.steps = kernels_for(other), steps
    work.lines.stride, work.lines.columns = stride, factor_address(columns, other, 4)
    work.lines.mass = <double *>address(mass, np.float64, pattern.lines)
    work.lines.line_weights = <double *>address(line_weights, np.float64, pattern.lines)
    work.gradient.a = work.lines.x = factor_address(own, other, pattern.lines)
    work.gradient.mode, work.product.mode = RLM_RESIDUAL, RLM_CROSS
    work.gradient.stride = work.product.stride = stride
    work.gradient.values = pattern.value_data
    work.gradient.p = work.product.p = work.product.q = factor_address(other, other, pattern.others)
    if pattern.shared:
        return refit_shared(pattern, &work, own)
    work.row_bytes = stride * other.itemsize
    work.scratch_bytes = (3 * work.row_bytes + 255) // 128 * 128  # threads share no cache line
    scratch = aligned_empty(pattern.threads, work.scratch_bytes, np.uint8)
    work.scratch = <char *>address(scratch, np.uint8, 0)
    work.pattern, work.cuts = &pattern.c, pattern.cuts
    with nogil:
        for_each(refit_chunk, &work, pattern.chunks, pattern.threads)
    cost = sum_in_order(work.costs, pattern.chunks)
    squares = sum_in_order(work.gradients, pattern.chunks)
    if pattern.comm is None:
        return cost, squares
    return pattern.comm.sum(cost), pattern.comm.sum(squares)
