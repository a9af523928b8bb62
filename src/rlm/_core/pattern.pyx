"""Entries grouped by row or by column, in the order that kernels.h describes."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.kernels cimport RLM_OVERREAD, rlm_kernels, rlm_sweep

from rlm._core.memory import aligned_empty


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *, int for_writing) noexcept nogil

ctypedef fused position:
    int32_t
    int64_t

cdef enum:
    SEGMENT_COST = 12  # starting on a line costs as much as this many entries
    CHUNK_COST = 8192
    SORT_AHEAD = 24


cdef struct Sort:
    # A stable counting sort. Each part of the input has its own cursor into each segment.
    int64_t size, lines, segments
    int parts, panel_bits
    int64_t *cursors
    int64_t *starts
    double scale
    const double *values
    const double *weights
    int32_t *sorted_index
    double *sorted_values
    double *sorted_weights


cdef inline int64_t segment_of(Sort *job, int64_t own, int64_t other) noexcept nogil:
    return (other >> job.panel_bits) * job.lines + own


cdef void count_part(
    Sort job, int part, const position *own, const position *other
) noexcept nogil:
    cdef int64_t *counts = job.cursors + part * job.segments
    cdef int64_t e
    for e in range(job.size * part // job.parts, job.size * (part + 1) // job.parts):
        counts[segment_of(&job, own[e], other[e])] += 1


cdef void place_part(
    Sort job, int part, const position *own, const position *other
) noexcept nogil:
    cdef int64_t *cursors = job.cursors + part * job.segments
    cdef int64_t e, to, segment, stop = job.size * (part + 1) // job.parts
    for e in range(job.size * part // job.parts, stop):
        if e + 2 * SORT_AHEAD < stop:
            prefetch(cursors + segment_of(&job, own[e + 2 * SORT_AHEAD],
                                          other[e + 2 * SORT_AHEAD]), 1)
            to = cursors[segment_of(&job, own[e + SORT_AHEAD], other[e + SORT_AHEAD])]
            prefetch(job.sorted_index + to, 1)
            prefetch(job.sorted_values + to, 1)
        segment = segment_of(&job, own[e], other[e])
        to = cursors[segment]
        cursors[segment] = to + 1
        job.sorted_index[to] = <int32_t>other[e]
        job.sorted_values[to] = job.values[e] / job.scale
        if job.weights:
            job.sorted_weights[to] = job.weights[e]


cdef void sort(Sort job, const position *own, const position *other) noexcept nogil:
    cdef int part
    cdef int64_t segment, count, start = 0
    for part in prange(job.parts, num_threads=job.parts):
        count_part(job, part, own, other)
    for segment in range(job.segments):
        job.starts[segment] = start
        for part in range(job.parts):
            count = job.cursors[part * job.segments + segment]
            job.cursors[part * job.segments + segment] = start
            start += count
    job.starts[job.segments] = start
    for part in prange(job.parts, num_threads=job.parts):
        place_part(job, part, own, other)


cdef per_entry(int64_t size, dtype):
    array = aligned_empty(1, size + RLM_OVERREAD, dtype)[0]
    array[size:] = 0
    return array


cdef class Pattern:
    """Entries at (own, other) of a `shape` matrix, grouped by own index and divided by `scale`.

    The indices must be in range. A panel is 2**panel_bits other indices wide. Within a segment
    (one line of one panel) the entries keep their order. The arrays `index`, `values` and
    `weights` are padded past `size`. `recycle` is a spent pattern whose arrays are overwritten.
    """

    def __init__(self, own, other, values, weights, shape, int panel_bits, int threads,
                 double scale=1.0, Pattern recycle=None):
        self.lines, self.others = shape
        self.size = len(own)
        self.threads = threads
        if recycle is None:
            self.index = per_entry(self.size, np.int32)
            self.values = per_entry(self.size, np.float64)
            self.weights = None if weights is None else per_entry(self.size, np.float64)
        else:
            self.index, self.values, self.weights = recycle.index, recycle.values, recycle.weights
        self.c.lines = self.lines
        self.c.panels = ((self.others - 1) >> panel_bits) + 1
        self.starts = np.empty(self.c.panels * self.lines + 1, np.int64)
        self.c.starts = <int64_t *>address(self.starts, np.int64, 0)
        self.c.index = <int32_t *>address(self.index, np.int32, self.size + RLM_OVERREAD)
        self.c.weights = <double *>address(self.weights, np.float64, self.size)
        self.value_data = <double *>address(self.values, np.float64, self.size)
        self.fill(own, other, values, weights, scale, panel_bits)

        self.counts = np.diff(self.starts).reshape(self.c.panels, self.lines).sum(axis=0)
        work = np.cumsum(self.counts + SEGMENT_COST * self.c.panels)
        total = work[self.lines - 1]
        self.chunks = min(MAX_CHUNKS, 1 + total // (CHUNK_COST * self.c.panels))
        cuts = np.searchsorted(work, np.arange(self.chunks + 1) * (total / self.chunks))
        cuts[self.chunks] = self.lines
        self.cut_array = cuts.astype(np.int64)
        self.cuts = <int64_t *>address(self.cut_array, np.int64, self.chunks + 1)

    cdef int fill(self, own, other, values, weights, double scale, int panel_bits) except -1:
        cdef Sort job
        job.size, job.lines, job.segments = self.size, self.lines, self.c.panels * self.lines
        job.panel_bits, job.scale = panel_bits, scale
        job.parts = max(1, min(self.threads, self.size // (2 * job.segments)))
        cursors = np.zeros(job.parts * job.segments, np.int64)
        job.cursors = <int64_t *>address(cursors, np.int64, 0)
        job.starts = <int64_t *>self.c.starts
        job.values = <double *>address(values, np.float64, self.size)
        job.weights = <double *>address(weights, np.float64, self.size)
        job.sorted_index = <int32_t *>self.c.index
        job.sorted_values = <double *>self.value_data
        job.sorted_weights = <double *>self.c.weights
        cdef bint narrow = own.itemsize == 4
        cdef void *owns = address(own, np.int32 if narrow else np.int64, self.size)
        cdef void *others = address(other, own.dtype, self.size)
        with nogil:
            if narrow:
                sort(job, <int32_t *>owns, <int32_t *>others)
            else:
                sort(job, <int64_t *>owns, <int64_t *>others)
        return 0

    def own_index(self):
        """Each entry's line."""
        result = np.empty(self.size, np.int32)
        cdef int32_t *own = <int32_t *>address(result, np.int32, 0)
        cdef int64_t segment, e
        cdef int32_t line
        for segment in prange(self.c.panels * self.lines, nogil=True, num_threads=self.threads,
                              schedule="static"):
            line = <int32_t>(segment % self.lines)
            for e in range(self.c.starts[segment], self.c.starts[segment + 1]):
                own[e] = line
        return result

    def transposed(self, int panel_bits, Pattern recycle=None):
        """The same entries grouped by the other index, and sorted within each line."""
        return Pattern(self.index[:self.size], self.own_index(), self.values, self.weights,
                       (self.others, self.lines), panel_bits, self.threads, 1.0, recycle)

    def count_repeats(self):
        """How many entries have the position of the one before. Lines must be sorted."""
        cdef int64_t segment, e, repeats = 0
        for segment in prange(self.c.panels * self.lines, nogil=True, num_threads=self.threads,
                              schedule="static"):
            for e in range(self.c.starts[segment] + 1, self.c.starts[segment + 1]):
                repeats += self.c.index[e] == self.c.index[e - 1]
        return repeats

    def new_per_entry(self, dtype):
        """An array with a slot for each entry, padded as the kernels need."""
        return per_entry(self.size, dtype)

    cdef double sweep(self, const rlm_kernels *kernels, const rlm_sweep *job) noexcept nogil:
        cdef double[MAX_CHUNKS] sums
        cdef double total = 0
        cdef int64_t panel
        cdef int chunk
        for panel in range(self.c.panels):
            for chunk in prange(self.chunks, num_threads=self.threads, schedule="dynamic"):
                sums[chunk] = kernels.sweep(
                    &self.c, job, panel, self.cuts[chunk], self.cuts[chunk + 1]
                )
            total += sum_in_order(sums, self.chunks)
        return total


cdef void mark(const position *index, int64_t size, char *seen, int threads) noexcept nogil:
    cdef int64_t e
    for e in prange(size, num_threads=threads, schedule="static"):
        if not seen[index[e]]:  # reading first keeps threads from fighting over cache lines
            seen[index[e]] = 1


def occupied(index, int64_t lines, int threads):
    """Which of `lines` lines occur in `index`, whose values must be in range."""
    result = np.zeros(lines, np.bool_)
    cdef char *seen = <char *>address(result, np.bool_, lines)
    cdef int64_t size = len(index)
    cdef bint narrow = index.itemsize == 4
    cdef void *data = address(index, np.int32 if narrow else np.int64, size)
    with nogil:
        if narrow:
            mark(<int32_t *>data, size, seen, threads)
        else:
            mark(<int64_t *>data, size, seen, threads)
    return result
