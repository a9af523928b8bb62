"""The listed cells of a tensor, grouped by one mode, and the passes over them.

The factors of all modes lie one above the other in a `stack`, where mode k has the rows edges[k] to
edges[k + 1]. A cell is stored as its rows of that stack.
"""

import numpy as np

from libc.stdint cimport INT32_MAX, int32_t, int64_t

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport (
    RLM_OVERREAD,
    RLM_RESIDUAL,
    RLM_TANGENT,
    rlm_kernels,
    rlm_pattern,
    rlm_scratch_bytes,
    rlm_sweep,
)
from rlm._core.pattern cimport Pattern
from rlm._core.prefetching cimport prefetch_to_write
from rlm._core.rlm_pool cimport for_each
from rlm._core.sorting cimport Column, column_of, line_at, number_at

from rlm._core.memory import aligned_empty


cdef enum:
    MOST_MODES = 32


cdef inline void fetch_ahead(const int32_t *index, const double *value) noexcept nogil:
    """A sort writes to thousands of lines in turn, which the processor cannot foresee."""
    prefetch_to_write(index + 16)
    prefetch_to_write(value + 8)


cdef struct Sweep:
    const rlm_kernels *kernels
    const rlm_pattern *pattern
    const int64_t *cuts
    rlm_sweep job
    char *scratch
    int64_t scratch_bytes
    double[MAX_CHUNKS] sums


cdef void sweep_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Sweep *sweep = <Sweep *>context
    sweep.sums[chunk] = sweep.kernels.product_sweep(
        sweep.pattern, &sweep.job, sweep.cuts[chunk], sweep.cuts[chunk + 1],
        sweep.scratch + thread * sweep.scratch_bytes,
    )


cdef class ModePattern(Pattern):
    """A line is a slice of `mode`. `Blocks` takes it, with the whole stack for its other factor.

    Row e of `index` has cell e's rows in the modes that follow `mode`, in cyclic order.
    """

    cdef readonly int mode
    cdef readonly object edges

    cdef make_room(self, int mode, edges, int64_t size, int threads):
        ways = len(edges) - 2
        if not 2 <= ways < MOST_MODES or edges[ways + 1] >= 2**31:
            raise ValueError("a tensor needs 3 to 32 modes, and under 2**31 slices in all")
        self.mode, self.edges, self.size, self.threads = mode, edges, size, threads
        self.lines = self.c.lines = edges[mode + 1] - edges[mode]
        self.others = edges[ways + 1]
        self.c.panels, self.c.ways = 1, ways
        self.index = aligned_empty(size + RLM_OVERREAD, ways, np.int32)
        self.index[size:] = 0
        self.values = self.new_per_entry(np.float64)
        self.starts = np.zeros(self.lines + 1, np.int64)
        self.c.starts = <int64_t *>address(self.starts, np.int64, 0)
        self.c.index = <int32_t *>address(self.index, np.int32, 0)
        self.value_data = <double *>address(self.values, np.float64, 0)

    cdef first_places(self):
        """Turns the counts in starts[1:] into offsets. Returns a cursor for each line."""
        np.cumsum(self.starts, out=self.starts)
        self.cut()
        return self.starts.copy()

    @staticmethod
    def by_last_mode(indices, values, edges, double unit, int threads):
        """Groups cells, whose `indices` must be in range. It stores the values over `unit`."""
        cdef ModePattern result = ModePattern.__new__(ModePattern)
        cdef int64_t size = len(values), e, place
        cdef int ways = len(indices) - 1, way
        result.make_room(ways, edges, size, threads)
        cdef Column[MOST_MODES] columns
        for way in range(ways + 1):
            columns[way] = column_of(indices[way], "i", size)
        cdef Column numbers = column_of(values, "f", size)
        cdef const int64_t[::1] offsets = edges
        cdef int64_t[::1] cursors = result.starts
        cdef int32_t *index = <int32_t *>result.c.index
        cdef double *stored = <double *>result.value_data
        with nogil:
            for e in range(size):
                cursors[line_at(columns[ways], NULL, e) + 1] += 1
        cursors = result.first_places()
        with nogil:
            for e in range(size):
                place = cursors[line_at(columns[ways], NULL, e)]
                cursors[line_at(columns[ways], NULL, e)] = place + 1
                fetch_ahead(index + place * ways, stored + place)
                for way in range(ways):
                    index[place * ways + way] = line_at(columns[way], NULL, e) + offsets[way]
                stored[place] = number_at(numbers, e) / unit
        return result

    def by_previous_mode(self):
        """The same cells, regrouped by a stable counting sort.

        So after one round of the modes, each line's cells ascend in the order of `index`.
        """
        cdef ModePattern result = ModePattern.__new__(ModePattern)
        cdef int ways = self.c.ways, way
        result.make_room((self.mode + ways) % (ways + 1), self.edges, self.size, self.threads)
        cdef int64_t own_offset = self.edges[self.mode], offset = self.edges[result.mode]
        cdef int64_t line, e, place
        cdef int64_t[::1] cursors = result.starts
        cdef const int32_t *source = self.c.index
        cdef int32_t *index = <int32_t *>result.c.index
        cdef double *stored = <double *>result.value_data
        with nogil:
            for e in range(self.size):
                cursors[source[e * ways + ways - 1] - offset + 1] += 1
        cursors = result.first_places()
        with nogil:
            for line in range(self.lines):
                for e in range(self.c.starts[line], self.c.starts[line + 1]):
                    place = cursors[source[e * ways + ways - 1] - offset]
                    cursors[source[e * ways + ways - 1] - offset] = place + 1
                    fetch_ahead(index + place * ways, stored + place)
                    index[place * ways] = line + own_offset
                    for way in range(1, ways):
                        index[place * ways + way] = source[e * ways + way - 1]
                    stored[place] = self.value_data[e]
        return result

    def first_repeat(self):
        """In sorted lines: the first cell with the position of the one before, or −1."""
        cdef int64_t line, e
        for line in range(self.lines):
            for e in range(self.c.starts[line] + 1, self.c.starts[line + 1]):
                if follows_alike(self.c.index, self.c.ways, e, self.c.ways):
                    return e
        return -1

    def shared_fibres(self, int64_t step):
        """The fibres along the previous mode that have two or more cells, in every step-th line.

        The lines must be sorted. Returns the arrays (values, indices, starts) of a float32 CSR
        matrix with a row for each such fibre, and a column for each slice of the previous mode.
        """
        cdef int ways = self.c.ways
        cdef int64_t most = min(self.counts[::step].sum(), INT32_MAX), count = 0, fibres = 0
        cdef int64_t offset = self.edges[(self.mode + ways) % (ways + 1)]
        # The parts of these that stay untouched take no memory.
        cdef float[::1] values = np.empty(most, np.float32)
        cdef int32_t[::1] indices = np.empty(most, np.int32)
        cdef int32_t[::1] starts = np.empty(most // 2 + 1, np.int32)
        cdef int64_t line = 0, first, stop, e
        starts[0] = 0
        with nogil:
            while line < self.lines:
                first = self.c.starts[line]
                while first < self.c.starts[line + 1]:
                    stop = first + 1
                    while (stop < self.c.starts[line + 1]
                           and follows_alike(self.c.index, ways, stop, ways - 1)):
                        stop += 1
                    if 1 < stop - first <= most - count:
                        for e in range(first, stop):
                            values[count] = <float>self.value_data[e]
                            indices[count] = self.c.index[e * ways + ways - 1] - offset
                            count += 1
                        fibres += 1
                        starts[fibres] = count
                    first = stop
                line += step
        return (
            np.asarray(values)[:count], np.asarray(indices)[:count], np.asarray(starts)[:fibres + 1]
        )

    def residual_gradient(self, stack):
        """Σ t², and Σ t p over each line, where t is the model's value less the cell's."""
        return self.sweep_cells(stack, None)

    def normal_product(self, stack, change):
        """Σ t p over each line, where t is the model's derivative along `change`."""
        return self.sweep_cells(stack, change)[1]

    cdef sweep_cells(self, stack, change):
        cdef Sweep sweep
        cdef int64_t own = self.edges[self.mode] * stack.strides[0]
        out = aligned_empty(self.lines, stack.shape[1], stack.dtype)
        sweep.kernels, sweep.pattern, sweep.cuts = kernels_for(stack), &self.c, self.cuts
        sweep.scratch_bytes = (rlm_scratch_bytes(stack.shape[1]) + 63) // 64 * 64
        scratch = aligned_empty(self.threads, sweep.scratch_bytes, np.uint8)
        sweep.scratch = <char *>address(scratch, np.uint8, 0)
        sweep.job.mode = RLM_RESIDUAL if change is None else RLM_TANGENT
        sweep.job.stride, sweep.job.values = stack.shape[1], self.value_data
        sweep.job.p = factor_address(stack, stack, self.others)
        sweep.job.q = factor_address(change, stack, self.others)
        sweep.job.a = <const char *>sweep.job.p + own
        sweep.job.b = NULL
        if change is not None:
            sweep.job.b = <const char *>sweep.job.q + own
        sweep.job.out = factor_address(out, stack, self.lines)
        with nogil:
            for_each(sweep_chunk, &sweep, self.chunks, self.threads)
        return sum_in_order(sweep.sums, self.chunks), out


cdef inline bint follows_alike(const int32_t *index, int ways, int64_t e, int count) noexcept nogil:
    """Whether cell e has the first `count` indices of the cell before it."""
    cdef int way
    for way in range(count):
        if index[e * ways + way] != index[(e - 1) * ways + way]:
            return False
    return True


def values_at(const double[::1] weights, const double[:, ::1] stack, edges, indices):
    """The sum of the terms at some cells, whose `indices` must be in range."""
    cdef int64_t size = len(indices[0]), e
    cdef int order = len(indices), rank = weights.shape[0], mode, term
    if order > MOST_MODES or (stack.shape[0], stack.shape[1]) != (edges[order], rank):
        raise ValueError("the weights, the stack and the indices do not match")
    cdef Column[MOST_MODES] columns
    cdef const double *rows[MOST_MODES]
    for mode in range(order):
        columns[mode] = column_of(indices[mode], "i", size)
    cdef const int64_t[::1] offsets = edges
    cdef double[::1] values = np.empty(size)
    cdef double product, total
    with nogil:
        for e in range(size):
            for mode in range(order):
                rows[mode] = &stack[offsets[mode] + line_at(columns[mode], NULL, e), 0]
            total = 0
            for term in range(rank):
                product = rows[0][term]
                for mode in range(1, order):
                    product *= rows[mode][term]
                total += weights[term] * product
            values[e] = total
    return np.asarray(values)
