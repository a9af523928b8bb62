"""Autoregressions as filters on fields of series. kernels/series/series.h has the layout."""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.dispatch cimport address, series_kernels
from rlm._core.rlm_pool cimport Task, for_each
from rlm._core.series_kernels cimport (RLM_BUNDLE, RLM_GRAM_BLOCK, RLM_GRAM_TILE, RLM_WIDE_TERM,
                                       rlm_lags, rlm_memory, rlm_series_kernels, rlm_term)

from rlm._core.memory import aligned_empty

BUNDLE = RLM_BUNDLE
WIDE_TERM = RLM_WIDE_TERM


cdef struct Job:
    const rlm_series_kernels *kernels
    const rlm_lags *lags
    const float *coefficients
    const float *weights
    const float *common
    float decay, prior
    float *x
    float *out
    double *grams
    int64_t first, gram_size
    float *scratch  # `room` numbers a thread: the channels, and then a Gram matrix's block
    int64_t room


def empty_field(int64_t bundles, int64_t length):
    flat = aligned_empty(bundles, length * RLM_BUNDLE, np.float32)
    return flat.reshape(bundles, length, RLM_BUNDLE)


def padded_side(int64_t side):
    return (side + RLM_GRAM_TILE - 1) // RLM_GRAM_TILE * RLM_GRAM_TILE


def symmetric(grams, int64_t side):
    """From a kernel's (bundles, ..., padded, padded, lanes) to (series, ..., side, side)."""
    lower = np.moveaxis(grams[..., :side, :side, :], grams.ndim - 1, 1)
    lower = lower.reshape((len(grams) * RLM_BUNDLE, *lower.shape[2:]))
    return np.where(np.tri(side, dtype=bool), lower, lower.swapaxes(-1, -2))


cdef void whiten_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.lags.length * RLM_BUNDLE
    cdef int64_t taps = job.lags.stages * job.lags.taps * RLM_BUNDLE
    job.kernels.whiten(job.lags, job.coefficients + bundle * taps, job.x + at, job.out + at,
                       job.scratch + thread * job.room)


cdef void colour_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.lags.length * RLM_BUNDLE
    cdef int64_t taps = job.lags.stages * job.lags.taps * RLM_BUNDLE
    job.kernels.colour(job.lags, job.coefficients + bundle * taps, job.first, job.x + at,
                       job.scratch + thread * job.room)


cdef void moments_of_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t size = job.lags.length * RLM_BUNDLE
    cdef float *channels = job.scratch + thread * job.room
    job.kernels.lag_moments(job.lags, job.x + bundle * size, job.weights + bundle * size,
                            job.grams + bundle * job.gram_size, channels,
                            channels + job.lags.memory_count * size)


cdef void precisions_of_bundle(void *context, int64_t bundle, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t at = bundle * job.lags.length * RLM_BUNDLE
    job.kernels.local_precisions(job.lags, job.weights + bundle * job.lags.stages * RLM_BUNDLE,
                                 job.common, job.decay, job.prior, job.x + at, job.out + at)


cdef void add_squares(const rlm_lags *lags, const float *innovations, const float *usual,
                      int64_t lanes, float cap, float *sums) noexcept nogil:
    cdef int64_t stage, t, lane
    cdef float square, total
    for stage in range(lags.stages):
        for t in range(lags.starts[stage], lags.starts[stage + 1]):
            total = 0
            for lane in range(lanes):
                square = innovations[t * RLM_BUNDLE + lane] * innovations[t * RLM_BUNDLE + lane]
                total += min(square * usual[stage * RLM_BUNDLE + lane], cap)
            sums[t] += total


cdef void run(Task task, Job *job, const rlm_lags *lags, int64_t bundles, int threads) except *:
    threads = max(1, min(threads, bundles))
    job.kernels, job.lags = series_kernels(), lags
    job.room = RLM_BUNDLE * (lags.memory_count * lags.length
                             + RLM_GRAM_BLOCK * padded_side(lags.taps + 1))
    scratch = aligned_empty(threads, job.room, np.float32)
    job.scratch = <float *>address(scratch, np.float32, 0)
    with nogil:
        for_each(task, job, bundles, threads)


cdef class Filter:
    """The form of an autoregression, for series of one length.

    `memories` has rows of (period, span), and `terms` of (channel, lag, width). `starts` has the
    first time of each stage, and then the length.
    """

    def __init__(self, memories, terms, starts, term_counts):
        self.arrays = [np.array(x, np.int64) for x in (memories, terms, starts, term_counts)]
        memories, terms, starts, term_counts = self.arrays
        memories, terms = memories.reshape(-1, 2), terms.reshape(-1, 3)
        channels, lags, widths = terms.T
        reach = np.maximum.accumulate(np.r_[0, lags + widths - 1])
        is_valid = (
            len(starts) == len(term_counts) + 1 > 1
            and starts[0] == 0
            and np.all(np.diff(starts) >= 0)
            and starts[1] > 0
            and np.all(memories >= (1, 2))
            and np.all((channels >= 0) & (channels <= len(memories)) & (lags >= 1))
            and np.all((widths == 1) | (widths == RLM_WIDE_TERM))
            and tuple(terms[0]) == (0, 1, 1)
            and np.all((term_counts >= 0) & (term_counts <= len(terms)))
        )
        if is_valid:
            is_empty = np.diff(starts) == 0
            is_valid = np.all(is_empty | (reach[term_counts] <= starts[:len(term_counts)]))
        if not is_valid:
            raise ValueError("the lags reach before the first time, or are malformed")
        self.lags.length, self.lags.stages = starts[len(term_counts)], len(term_counts)
        self.lags.memory_count, self.lags.taps = len(memories), widths.sum()
        self.lags.memories = <rlm_memory *>address(memories, np.int64, 0)
        self.lags.terms = <rlm_term *>address(terms, np.int64, 0)
        self.lags.starts = <int64_t *>address(starts, np.int64, 0)
        self.lags.term_counts = <int64_t *>address(term_counts, np.int64, 0)

    cdef float *field(self, array, int64_t bundles) except? NULL:
        if array is not None and array.shape != (bundles, self.lags.length, RLM_BUNDLE):
            raise ValueError(f"expected {bundles} bundles of {self.lags.length} times")
        return <float *>address(array, np.float32, 0)

    cdef float *by_stage(self, array, int64_t bundles, int64_t width) except? NULL:
        return <float *>address(array, np.float32, bundles * self.lags.stages * width * RLM_BUNDLE)

    def whiten(self, coefficients, x, int threads):
        """The innovations of a field, in a new one."""
        cdef Job job
        out = empty_field(len(x), self.lags.length)
        job.coefficients = self.by_stage(coefficients, len(x), self.lags.taps)
        job.x, job.out = self.field(x, len(x)), self.field(out, len(x))
        run(whiten_bundle, &job, &self.lags, len(x), threads)
        return out

    def colour(self, coefficients, x, int64_t first, int threads):
        """From the time `first` on, turns innovations into the series that has them, in place."""
        cdef Job job
        if not 0 <= first <= self.lags.length:
            raise ValueError(f"the time {first} is out of range")
        job.coefficients = self.by_stage(coefficients, len(x), self.lags.taps)
        job.x, job.first = self.field(x, len(x)), first
        run(colour_bundle, &job, &self.lags, len(x), threads)

    def moments(self, x, weights, int threads):
        """Each series' Gram matrix in each stage. series.h tells its columns."""
        cdef Job job
        side = padded_side(self.lags.taps + 1)
        grams = np.zeros((len(x), self.lags.stages, side, side, RLM_BUNDLE))
        job.x, job.weights = self.field(x, len(x)), self.field(weights, len(x))
        job.grams = <double *>address(grams, np.float64, 0)
        job.gram_size = self.lags.stages * side * side * RLM_BUNDLE
        run(moments_of_bundle, &job, &self.lags, len(x), threads)
        return symmetric(grams, self.lags.taps + 1)

    def summed_squares(self, innovations, usual, int64_t count, float cap):
        """For each time, the sum over `count` series of usual · innovation², each at most `cap`."""
        cdef int64_t bundle, bundles = len(innovations), size = self.lags.length * RLM_BUNDLE
        cdef const float *x = self.field(innovations, bundles)
        cdef const float *by_stage = self.by_stage(usual, bundles, 1)
        sums = np.zeros(self.lags.length, np.float32)
        cdef float *out = <float *>address(sums, np.float32, 0)
        with nogil:
            for bundle in range(bundles):
                add_squares(&self.lags, x + bundle * size,
                            by_stage + bundle * self.lags.stages * RLM_BUNDLE,
                            min(count - bundle * RLM_BUNDLE, RLM_BUNDLE), cap, out)
        return sums

    def local_precisions(self, innovations, usual, common, float decay, float prior, out,
                         int threads):
        """Writes the field `out`. series.h has the formula."""
        cdef Job job
        job.x, job.out = self.field(innovations, len(out)), self.field(out, len(out))
        job.weights = self.by_stage(usual, len(out), 1)
        job.common = <float *>address(common, np.float32, self.lags.length)
        job.decay, job.prior = decay, prior
        run(precisions_of_bundle, &job, &self.lags, len(out), threads)
