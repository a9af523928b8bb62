"""A few steps of CG on each line's ridge regression, from a guess.

A step is linear in the rank, where a Gram block is quadratic (Takács, Pilászy and Tikk, RecSys
2011). A line takes all its steps at once, while the rows that it gathers are still in cache.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport (
    RLM_CROSS, RLM_RESIDUAL, rlm_kernels, rlm_pattern, rlm_refit, rlm_sweep,
)
from rlm._core.pattern cimport Pattern
from rlm._core.rlm_pool cimport for_each

from rlm._core.dispatch import padded
from rlm._core.memory import aligned_empty


cdef struct Work:
    const rlm_kernels *kernels
    rlm_sweep gradient, product
    rlm_refit lines
    int steps
    const rlm_pattern *pattern
    const int64_t *cuts
    double[MAX_CHUNKS] costs


cdef void refit_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Work *work = <Work *>context
    cdef double cost = 0
    cdef int64_t line, panel
    cdef int step
    for line in range(work.cuts[chunk], work.cuts[chunk + 1]):
        for step in range(work.steps + 1):
            for panel in range(work.pattern.panels):
                cost += work.kernels.sweep(
                    work.pattern, &work.product if step else &work.gradient, panel, line, line + 1
                )
            cost += work.kernels.refit(&work.lines, step, line, line + 1)
    work.costs[chunk] = cost


cdef refit_shared(Pattern pattern, const Work *work, product):
    """Each step waits for the other processes' sums."""
    cdef double squares
    cdef int step
    cost = 0.0
    for step in range(work.steps + 1):
        with nogil:
            squares = pattern.sweep(work.kernels, &work.product if step else &work.gradient)
        cost += pattern.comm.sum(squares)
        pattern.comm.sum(product)
        cost += work.kernels.refit(&work.lines, step, 0, pattern.lines)
    return cost


def refit(Pattern pattern, own, other, shift, typical, mass, int steps, int frozen=-1,
          line_weights=None):
    """Lowers sum(W ∘ E²) + sum(shift ∘ own²) by changing `own` in place, and returns what remains.

    `typical` is the mean square of each column of `other`, and `mass` each line's total weight.
    kernels.h explains `frozen` and `line_weights`.
    """
    cdef Work work
    cdef int rank = len(shift), stride = other.shape[1]
    cdef int components = rank - 2 * (frozen >= 0)
    if rank > stride or frozen >= rank:
        raise ValueError(f"the factor has fewer than {rank} columns")
    table = np.zeros((4, rank))
    table[0, :components], table[1, components:] = shift[:components], shift[components:]
    table[2], table[3] = typical, np.arange(rank) != frozen
    columns = padded(table, other.dtype)
    residual, direction, product = [aligned_empty(pattern.lines, stride, other.dtype)
                                    for _ in range(3)]

    memset(&work, 0, sizeof(work))
    work.kernels, work.steps = kernels_for(other), steps
    work.lines.stride, work.lines.columns = stride, factor_address(columns, other, 4)
    work.lines.mass = <double *>address(mass, np.float64, pattern.lines)
    work.lines.line_weights = <double *>address(line_weights, np.float64, pattern.lines)
    work.gradient.a = work.lines.x = factor_address(own, other, pattern.lines)
    work.lines.residual = factor_address(residual, other, pattern.lines)
    work.product.b = work.lines.direction = factor_address(direction, other, pattern.lines)
    work.gradient.out = work.product.out = factor_address(product, other, pattern.lines)
    work.lines.product = work.product.out
    work.gradient.mode, work.product.mode = RLM_RESIDUAL, RLM_CROSS
    work.gradient.stride = work.product.stride = stride
    work.gradient.values = pattern.value_data
    work.gradient.p = work.product.p = work.product.q = factor_address(other, other, pattern.others)
    if pattern.shared:
        return refit_shared(pattern, &work, product)
    work.pattern, work.cuts = &pattern.c, pattern.cuts
    with nogil:
        for_each(refit_chunk, &work, pattern.chunks, pattern.threads)
    cost = sum_in_order(work.costs, pattern.chunks)
    return cost if pattern.comm is None else pattern.comm.sum(cost)
