"""Entries grouped by row or by column, in the order that kernels.h describes."""

import numpy as np

from libc.float cimport FLT_MAX
from libc.stdint cimport int32_t, int64_t, uint32_t

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.kernels cimport RLM_OVERREAD, rlm_kernels, rlm_pattern, rlm_sweep
from rlm._core.rlm_pool cimport for_each, for_ranges
from rlm._core.sorting cimport Column, Sort, column_of, line_at, read_ahead, sort

from rlm._core.memory import aligned_empty


cdef enum:
    SEGMENT_COST = 12  # starting on a line costs as much as this many entries
    CHUNK_COST = 8192

ONE_PANEL = 31  # the `panel_bits` at which a panel holds every index
# float32 values stay so while a kernel's float32 sums of them are far from over- and underflow.
SINGLE_SCALES = (1e-12, 1e12)


cdef per_entry(int64_t size, dtype):
    array = aligned_empty(1, size + RLM_OVERREAD, dtype)[0]
    array[size:] = 0
    return array


cdef fill(Pattern pattern, Sort job, int panel_bits):
    job.size, job.lines = pattern.size, pattern.lines
    job.segments, job.panel_bits = pattern.c.panels * pattern.lines, panel_bits
    job.starts, job.keys = <int64_t *>pattern.c.starts, <uint32_t *>pattern.c.index
    job.sorted_doubles = <double *>pattern.value_data
    job.sorted_singles = <float *>pattern.c.singles
    job.sorted_weights = <double *>pattern.c.weights
    sort(job, pattern.others, pattern.threads)
    pattern.cut()


cdef Pattern view_of(Pattern pattern):
    """Another pattern on the same arrays."""
    cdef Pattern view = Pattern.__new__(Pattern)
    view.c, view.value_data, view.weights = pattern.c, pattern.value_data, pattern.weights
    view.lines, view.others, view.size = pattern.lines, pattern.others, pattern.size
    view.starts, view.index, view.values = pattern.starts, pattern.index, pattern.values
    view.counts, view.threads = pattern.counts, pattern.threads
    view.chunks, view.cut_array, view.cuts = pattern.chunks, pattern.cut_array, pattern.cuts
    view.comm, view.shared = pattern.comm, pattern.shared
    return view


cdef struct Sweep:
    const rlm_kernels *kernels
    const rlm_pattern *pattern
    const rlm_sweep *job
    const int64_t *cuts
    int64_t panel
    double *sums


cdef void sweep_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Sweep *sweep = <Sweep *>context
    sweep.sums[chunk] = sweep.kernels.sweep(sweep.pattern, sweep.job, sweep.panel,
                                            sweep.cuts[chunk], sweep.cuts[chunk + 1])


cdef struct Search:
    const rlm_pattern *pattern
    int64_t *repeats  # by thread


cdef void find_repeats(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Search *search = <Search *>context
    cdef const int32_t *index = search.pattern.index
    cdef int64_t segment, e, repeats = 0
    for segment in range(begin, end):
        for e in range(search.pattern.starts[segment] + 1, search.pattern.starts[segment + 1]):
            repeats += index[e] == index[e - 1]
    search.repeats[thread] += repeats


cdef class Pattern:
    """Entries at (own, other) of a `shape` matrix, grouped by own index.

    The kernels see (value − origin) / scale. The arrays given may have any stride. `numbering` maps
    each side's indices to lines, which must be in range. A panel is 2**panel_bits other indices
    wide. Within a segment (one line of one panel) the entries are sorted. The arrays `index`,
    `values` and `weights` are padded past `size`. `narrow` says that float32 holds the values.
    """

    def __init__(self, own, other, values, weights, shape, int panel_bits, int threads,
                 double scale=1.0, double origin=0.0, numbering=(None, None), bint narrow=False):
        cdef Sort job
        # An origin far off would leave nothing of the values in float32 arithmetic.
        single = ((narrow or values.dtype == np.float32)
                  and SINGLE_SCALES[0] < scale < SINGLE_SCALES[1] and abs(origin) < 16 * scale)
        self.threads, self.c.origin, self.c.factor = threads, origin, 1 / scale
        self.allocate(len(own), shape, panel_bits, np.float32 if single else np.float64,
                      weights is not None, None)
        job.own, job.other = column_of(own, "i", self.size), column_of(other, "i", self.size)
        job.values = column_of(values, "f", self.size)
        job.weights = column_of(weights, "f", self.size)
        job.own_line = <int32_t *>address(numbering[0], np.int32, 0)
        job.other_line = <int32_t *>address(numbering[1], np.int32, 0)
        job.source, job.scale, job.origin = NULL, scale, origin
        fill(self, job, panel_bits)

    def transposed(self, int panel_bits, room=None):
        """The same entries grouped by the other index.

        `room` may hold the arrays `index`, `values` and `weights` that are to be filled.
        """
        cdef Pattern result = Pattern.__new__(Pattern)
        cdef Sort job
        result.threads = self.threads
        result.c.origin, result.c.factor = self.c.origin, self.c.factor
        result.c.of_clicks = self.c.of_clicks
        result.allocate(self.size, (self.others, self.lines), panel_bits, self.values.dtype,
                        self.weights is not None, room)
        job.own, job.other = column_of(self.index, "i", self.size), column_of(None, "i", 0)
        job.values = column_of(self.values, "f", self.size)
        job.weights = column_of(self.weights, "f", self.size)
        job.own_line = job.other_line = NULL
        job.source, job.scale, job.origin = &self.c, 1, 0
        fill(result, job, panel_bits)
        return result

    def with_weights(self, weights):
        """The same entries, which are not copied. `weights` is from `new_per_entry`."""
        cdef Pattern result = view_of(self)
        result.weights = weights
        result.c.weights = <double *>address(weights, np.float64, self.size + RLM_OVERREAD)
        return result

    def with_values(self, values):
        """Likewise with other values, which the kernels will see as they are."""
        cdef Pattern result = view_of(self)
        result.values, result.c.singles = values, NULL
        result.value_data = <double *>address(values, np.float64, self.size + RLM_OVERREAD)
        return result

    def with_empty_lines(self, own, other, shape):
        """The same entries in a larger matrix of `shape`, with no new sort.

        `own` and `other` ascend, and give each side's lines their places there. None leaves a
        side as it is.
        """
        cdef Pattern result = view_of(self)
        result.lines, result.others = shape
        if other is not None:
            result.index = per_entry(self.size, np.int32)
            np.take(other.astype(np.int32), self.index[:self.size], out=result.index[:self.size],
                    mode="clip")
            result.c.index = <int32_t *>address(result.index, np.int32, self.size + RLM_OVERREAD)
        if own is not None:
            lengths = np.zeros((self.c.panels, result.lines), np.int64)
            lengths[:, own] = np.diff(self.starts).reshape(self.c.panels, self.lines)
            result.starts = np.append(0, np.cumsum(lengths))
            result.c.starts = <int64_t *>address(result.starts, np.int64, 0)
            result.c.lines = result.lines
            result.cut()
        return result

    def add_up_repeats(self):
        """In place, for float32 values without weights."""
        cdef int64_t *starts = <int64_t *>self.c.starts
        cdef int32_t *index = <int32_t *>self.c.index
        cdef float *values = <float *>address(self.values, np.float32, self.size)
        cdef int64_t segment, e = 0, kept = 0
        cdef double total
        with nogil:
            for segment in range(self.c.panels * self.lines):
                starts[segment] = kept
                while e < starts[segment + 1]:
                    index[kept], total = index[e], 0
                    while e < starts[segment + 1] and index[e] == index[kept]:
                        total += values[e]
                        e += 1
                    values[kept] = <float>min(total, FLT_MAX)
                    kept += 1
            starts[self.c.panels * self.lines] = kept
        self.values[kept:kept + RLM_OVERREAD] = 0
        self.size = kept
        self.cut()

    def as_clicks(self):
        """A view for sweeps alone, in which the float32 values are the weights of values of 1."""
        if self.value_data != NULL or self.weights is not None:
            raise ValueError("clicks must have float32 values, and no other weights")
        cdef Pattern result = view_of(self)
        result.c.of_clicks = True
        return result

    def places_of(self, const int64_t[::1] own, const int64_t[::1] other):
        """Where these entries are stored. They must be there, and in one panel."""
        cdef int64_t[::1] places = np.empty(own.shape[0], np.int64)
        cdef int64_t e
        for e in range(own.shape[0]):
            places[e] = first_not_below(self.c.index, self.c.starts[own[e]],
                                        self.c.starts[own[e] + 1], other[e])
        return np.asarray(places)

    def scaled_values(self):
        """The values as the kernels see them, in a new array like those of `new_per_entry`."""
        result = per_entry(self.size, np.float64)
        result[:self.size] = self.values[:self.size]
        if self.value_data == NULL:
            result[:self.size] -= self.c.origin
            result[:self.size] *= self.c.factor
        return result

    def share(self, comm, bint shared):
        """From now on, sums over all entries, and over a `shared` line, take in all processes."""
        if comm.size > 1:
            self.comm, self.shared = comm, shared

    cdef allocate(self, int64_t size, shape, int panel_bits, dtype, bint weighted, room):
        self.lines, self.others = shape
        self.size = size
        if room is None:
            self.index, self.values = per_entry(size, np.int32), per_entry(size, dtype)
            self.weights = per_entry(size, np.float64) if weighted else None
        else:
            self.index, self.values, self.weights = room.index, room.values, room.weights
        self.c.lines = self.lines
        self.c.panels = (max(self.others - 1, 0) >> panel_bits) + 1
        self.starts = np.empty(self.c.panels * self.lines + 1, np.int64)
        self.c.starts = <int64_t *>address(self.starts, np.int64, 0)
        self.c.index = <int32_t *>address(self.index, np.int32, size + RLM_OVERREAD)
        self.c.weights = <double *>address(self.weights, np.float64, size)
        if dtype == np.float32:
            self.c.singles = <float *>address(self.values, dtype, size + RLM_OVERREAD)
        else:
            self.value_data = <double *>address(self.values, dtype, size + RLM_OVERREAD)

    cdef cut(self):
        """Into chunks of lines with about equal work."""
        self.counts = np.diff(self.starts).reshape(self.c.panels, self.lines).sum(axis=0)
        work = np.cumsum(self.counts + SEGMENT_COST * self.c.panels)
        total = work[self.lines - 1] if self.lines else 0
        self.chunks = min(MAX_CHUNKS, 1 + total // (CHUNK_COST * self.c.panels))
        cuts = np.searchsorted(work, np.arange(self.chunks + 1) * (total / self.chunks))
        cuts[self.chunks] = self.lines
        self.cut_array = cuts.astype(np.int64)
        self.cuts = <int64_t *>address(self.cut_array, np.int64, self.chunks + 1)

    def own_index(self):
        """Each entry's line."""
        return np.repeat(np.tile(np.arange(self.lines, dtype=np.int32), self.c.panels),
                         np.diff(self.starts))

    def masses(self):
        """Each line's total weight, over all processes."""
        weights = self.values if self.c.of_clicks else self.weights
        if weights is None:
            sums = self.counts.astype(np.float64)
        else:
            sums = np.add.reduceat(weights, self.starts)[:self.c.panels * self.lines]
            sums = sums.astype(np.float64, copy=False)
            sums *= np.diff(self.starts) > 0
            sums = sums.reshape(self.c.panels, self.lines).sum(axis=0)
        return self.comm.sum(sums) if self.shared else sums

    def count_repeats(self):
        """How many entries have the position of the one before."""
        cdef int64_t[::1] repeats = np.zeros(self.threads, np.int64)
        cdef Search search = Search(&self.c, &repeats[0])
        with nogil:
            for_ranges(find_repeats, &search, self.c.panels * self.lines, self.threads)
        return sum(repeats)

    def new_per_entry(self, dtype):
        """An array with a slot for each entry, padded as the kernels need."""
        return per_entry(self.size, dtype)

    cdef double sweep(self, const rlm_kernels *kernels, const rlm_sweep *job) noexcept nogil:
        cdef double[MAX_CHUNKS] sums
        cdef double total = 0
        cdef int64_t panel
        cdef Sweep sweep = Sweep(kernels, &self.c, job, self.cuts, 0, &sums[0])
        for panel in range(self.c.panels):
            sweep.panel = panel
            for_each(sweep_chunk, &sweep, self.chunks, self.threads)
            total += sum_in_order(sums, self.chunks)
        return total


cdef struct Census:
    Column index
    char *seen


cdef void mark_lines(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Census census = (<Census *>context)[0]
    cdef int64_t e, line
    for e in range(begin, end):
        read_ahead(census.index, e)
        line = line_at(census.index, NULL, e)
        if not census.seen[line]:  # reading first keeps threads from fighting over cache lines
            census.seen[line] = 1


def occupied(index, int64_t lines, int threads):
    """Which of `lines` lines occur in `index`, whose values must be in range."""
    result = np.zeros(lines, np.bool_)
    cdef int64_t size = len(index)
    cdef Census census = Census(column_of(index, "i", size), <char *>address(result, np.bool_, 0))
    with nogil:
        for_ranges(mark_lines, &census, size, threads)
    return result
