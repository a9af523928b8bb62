"""Each line's k × k Gram block, factorised: the row elimination and the preconditioner."""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_FINISH, RLM_GATHER, RLM_GROUP, rlm_scratch_bytes
from rlm._core.pattern cimport Pattern, require_same_shape
from rlm._core.rlm_pool cimport for_each, for_ranges

from rlm._core.memory import aligned_empty

# The share of a block's trace that is added to keep a singular block solvable.
GUARD = {"f": 2e-7, "d": 1e-14}


cdef struct Pass:
    void *blocks
    double scale
    const void *rhs
    void *out
    double[MAX_CHUNKS] sums


cdef void factor_task(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Pass *job = <Pass *>context
    job.sums[chunk] = (<Blocks>job.blocks).factor_chunk(chunk, thread)


cdef void solve_task(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Pass *job = <Pass *>context
    cdef int chunk
    for chunk in range(begin, end):
        job.sums[chunk] = (<Blocks>job.blocks).solve_chunk(chunk, thread, job.scale, job.rhs,
                                                           job.out)


cdef class Blocks:
    """The blocks sum(w p pᵀ) + diag(shift), p running over a line's rows of `other`.

    `metric` holds the typical square of each column of `other`. With `fit`, `fitted` is each
    line's ridge regression on its values, and `explained` the sum of squares that this removes
    from the penalised misfit. Without `keep`, the factors are not stored, and `solve` is not to
    be had. kernels.h explains `frozen` and `line_weights`. The entries of the pattern
    `further` are added. Given `counts`, a number a line, the two rows of `variances` are the sums
    over the lines of diag(block⁻¹), and of the counts times that. With `sums_alone` nothing is
    factorised, and `sums` serves in the place of all else.
    """

    def __init__(self, Pattern pattern, other, shift, metric, int frozen=-1, line_weights=None,
                 bint fit=False, bint keep=True, Pattern further=None, counts=None,
                 bint sums_alone=False):
        cdef int64_t groups = (pattern.lines + RLM_GROUP - 1) // RLM_GROUP
        cdef int rank = len(shift)
        if rank > other.shape[1] or frozen >= rank:
            raise ValueError(f"the factor has fewer than {rank} columns")
        self.kernels = kernels_for(other)
        self.pattern, self.single = pattern, other.itemsize == 4
        self.chunk = max(1, groups // (MAX_CHUNKS // 2)) * RLM_GROUP
        self.chunks = (pattern.lines + self.chunk - 1) // self.chunk
        self.scratch_bytes = (rlm_scratch_bytes(other.shape[1]) + 63) // 64 * 64
        self.scratch_array = aligned_empty(pattern.threads, self.scratch_bytes, np.uint8)
        self.scratch = <char *>address(self.scratch_array, np.uint8, 0)
        if keep:
            self.storage = aligned_empty(
                groups * RLM_GROUP, <int64_t>rank * (rank + 1) // 2, other.dtype
            )
        if fit:
            self.fitted = aligned_empty(pattern.lines, other.shape[1], other.dtype)

        self.job.rank, self.job.stride = rank, other.shape[1]
        self.job.guard, self.job.values = GUARD[other.dtype.char], pattern.value_data
        self.job.p = factor_address(other, other, pattern.others)
        self.job.shift = <double *>address(shift, np.float64, rank)
        self.job.metric = <double *>address(metric, np.float64, rank)
        self.job.frozen = frozen
        self.job.line_weights = <double *>address(line_weights, np.float64, pattern.lines)
        self.job.factors = address(self.storage, other.dtype, 0)
        self.job.fitted = address(self.fitted, other.dtype, 0)
        if further is not None:
            require_same_shape(pattern, further)
            self.job.further, self.job.further_values = &further.c, further.value_data
        if counts is not None:
            self.job.counts = <double *>address(counts, np.float64, pattern.lines)
            by_chunk = np.zeros((self.chunks, 2, rank))
            self.chunk_variances = <double *>address(by_chunk, np.float64, 0)
        if pattern.shared or sums_alone:
            sums = aligned_empty(
                groups * RLM_GROUP, <int64_t>rank * (rank + 1) // 2 + other.shape[1], other.dtype
            )
            sums[:] = 0
            self.job.phase, self.job.sums = RLM_GATHER, address(sums, other.dtype, 0)
            self.factor_all()
            if sums_alone:
                self.storage = sums
                return
            pattern.comm.sum(sums)
            self.job.phase = RLM_FINISH
        self.explained = self.over_all_lines(self.factor_all())
        if counts is not None:
            self.variances = by_chunk.sum(axis=0)
            if pattern.comm is not None and not pattern.shared:
                pattern.comm.sum(self.variances)

    cdef double factor_chunk(self, int chunk, int thread) noexcept nogil:
        return self.kernels.factor(
            &self.pattern.c, &self.job, chunk * self.chunk,
            min((chunk + 1) * self.chunk, self.pattern.lines),
            self.scratch + thread * self.scratch_bytes,
            self.chunk_variances + 2 * chunk * self.job.rank if self.chunk_variances else NULL,
        )

    cdef double factor_all(self) noexcept:
        cdef Pass job
        job.blocks = <void *>self
        with nogil:
            for_each(factor_task, &job, self.chunks, self.pattern.threads)
        return sum_in_order(job.sums, self.chunks)

    cdef double over_all_lines(self, double total) except? -1:
        if self.pattern.comm is None or self.pattern.shared:
            return total
        return self.pattern.comm.sum(total)

    cdef double solve_chunk(self, int chunk, int thread, double scale, const void *rhs,
                            void *out) noexcept nogil:
        return self.kernels.solve(
            self.job.factors, self.job.rank, self.job.stride, scale, rhs, out, chunk * self.chunk,
            min((chunk + 1) * self.chunk, self.pattern.lines),
            self.scratch + thread * self.scratch_bytes,
        )

    cdef double solve_all(self, double scale, const void *rhs, void *out) noexcept nogil:
        cdef Pass job
        job.blocks, job.scale, job.rhs, job.out = <void *>self, scale, rhs, out
        for_ranges(solve_task, &job, self.chunks, self.pattern.threads)
        return sum_in_order(job.sums, self.chunks)

    def sums(self):
        """Each line's sum(w p pᵀ) as a square matrix and, with `fit`, its sum(w value p)."""
        if self.job.phase != RLM_GATHER:
            raise ValueError("these blocks have been factorised")
        rank, width = self.job.rank, self.storage.shape[1]
        by_line = self.storage.reshape(-1, width, self.kernels.lanes).transpose(0, 2, 1)
        by_line = by_line.reshape(-1, width)[:self.pattern.lines]
        rows, columns = np.tril_indices(rank)
        place = np.empty((rank, rank), np.intp)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        return by_line.take(place, axis=1), by_line[:, len(rows):len(rows) + rank]

    def solve(self, rhs):
        """Each line's block⁻¹ rhs, and the sum of rhs · block⁻¹ rhs."""
        cdef double energy
        if self.storage is None:
            raise ValueError("these blocks were not kept")
        out = aligned_empty(self.pattern.lines, self.job.stride, self.storage.dtype)
        cdef const void *source = factor_address(rhs, out, self.pattern.lines)
        cdef void *target = factor_address(out, out, self.pattern.lines)
        with nogil:
            energy = self.solve_all(1, source, target)
        return out, self.over_all_lines(energy)
