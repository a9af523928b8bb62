"""The robust losses ρ(z), and what a robust fit asks of each residual r, with z = w (r / C)²."""

import numpy as np

from libc.math cimport atan, fabs, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from rlm._core.chunks cimport MAX_CHUNKS, sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.pattern cimport Pattern
from rlm._core.rlm_pool cimport for_each, for_ranges

NAMES = ("soft_l1", "huber", "cauchy", "arctan")


cdef enum:
    SOFT_L1, HUBER, CAUCHY, ARCTAN


cdef enum:
    BIN_SHIFT = 49  # leaves a double's exponent and three more bits: eight bins an octave
    BINS = 2047 * 8


cdef inline double value_of(int kind, double z) noexcept nogil:
    if kind == SOFT_L1:
        return 2 * z / (sqrt(1 + z) + 1)
    if kind == HUBER:
        return z if z <= 1 else 2 * sqrt(z) - 1
    return log1p(z) if kind == CAUCHY else atan(z)


cdef inline double slope_of(int kind, double z) noexcept nogil:
    if kind == SOFT_L1:
        return 1 / sqrt(1 + z)
    if kind == HUBER:
        return 1 / sqrt(max(z, 1.0))
    return 1 / (1 + z) if kind == CAUCHY else 1 / (1 + z * z)


cdef inline double bend_of(int kind, double z, double slope) noexcept nogil:
    if kind == SOFT_L1 or kind == HUBER:
        return 0 if kind == HUBER and z <= 1 else -0.5 * slope * slope * slope
    return -slope * slope if kind == CAUCHY else -2 * z * slope * slope


def rho(name, const double[::1] z):
    """ρ, ρ′ and ρ″, in three rows."""
    result = np.empty((3, z.shape[0]))
    cdef double[:, ::1] out = result
    cdef int kind = NAMES.index(name)
    cdef int64_t e
    with nogil:
        for e in range(z.shape[0]):
            out[0, e], out[1, e] = value_of(kind, z[e]), slope_of(kind, z[e])
            out[2, e] = bend_of(kind, z[e], out[1, e])
    return result


cdef struct Walk:
    const int64_t *starts
    const int64_t *cuts
    int64_t lines, panels
    const double *weights
    const double *scales  # by line
    double *residuals
    int kind
    double *sums  # by chunk, or by line


cdef Walk walk_of(Pattern pattern, residuals, scales) except *:
    return Walk(pattern.c.starts, pattern.cuts, pattern.lines, pattern.c.panels, pattern.c.weights,
                <double *>address(scales, np.float64, pattern.lines),
                <double *>address(residuals, np.float64, pattern.size), 0, NULL)


cdef void reweigh_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Walk walk = (<Walk *>context)[0]
    cdef int64_t panel, line, e
    cdef const int64_t *starts
    cdef double weight, z, slope, square, inverse, excess = 0
    for panel in range(walk.panels):
        starts = walk.starts + panel * walk.lines
        for line in range(walk.cuts[chunk], walk.cuts[chunk + 1]):
            square = walk.scales[line] * walk.scales[line]
            inverse = 1 / square
            for e in range(starts[line], starts[line + 1]):
                weight = walk.weights[e] if walk.weights else 1
                z = weight * walk.residuals[e] * walk.residuals[e] * inverse
                slope = slope_of(walk.kind, z)
                walk.residuals[e] = weight * slope
                if walk.sums:
                    excess += square * (value_of(walk.kind, z) - z * slope)
    if walk.sums:
        walk.sums[chunk] = excess


def reweigh(Pattern pattern, residuals, name, scales, bint summed=False):
    """Overwrites each residual with its weight w ρ′(z). `scales` has a C for each line.

    If `summed`, returns Σ C² (ρ − z ρ′) over all processes: the loss, less the reweighted squares.
    """
    cdef double[MAX_CHUNKS] sums
    cdef Walk walk = walk_of(pattern, residuals, scales)
    walk.kind, walk.sums = NAMES.index(name), &sums[0] if summed else NULL
    with nogil:
        for_each(reweigh_chunk, &walk, pattern.chunks, pattern.threads)
    excess = sum_in_order(sums, pattern.chunks) if summed else 0.0
    return pattern.comm.sum(excess) if summed and pattern.comm is not None else excess


cdef void count_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Walk walk = (<Walk *>context)[0]
    cdef int64_t panel, line, e
    cdef const int64_t *starts
    cdef double squared, square, total
    for panel in range(walk.panels):
        starts = walk.starts + panel * walk.lines
        for line in range(walk.cuts[chunk], walk.cuts[chunk + 1]):
            square, total = walk.scales[line] * walk.scales[line], 0
            for e in range(starts[line], starts[line + 1]):
                squared = walk.residuals[e] * walk.residuals[e]
                squared *= walk.weights[e] if walk.weights else 1
                total += squared / (squared + square)
            walk.sums[line] += total


def counts_beyond(Pattern pattern, residuals, scales):
    """Each line's Σ z / (1 + z): a smooth count of its residuals beyond its own scale."""
    counts = np.zeros(pattern.lines)
    cdef Walk walk = walk_of(pattern, residuals, scales)
    walk.sums = <double *>address(counts, np.float64, pattern.lines)
    with nogil:
        for_each(count_chunk, &walk, pattern.chunks, pattern.threads)
    return pattern.comm.sum(counts) if pattern.shared else counts


cdef struct Tally:
    const double *residuals
    const double *weights
    int64_t *counts  # by thread and bin


cdef void tally_range(void *context, int64_t begin, int64_t end, int thread) noexcept nogil:
    cdef Tally tally = (<Tally *>context)[0]
    cdef int64_t *counts = tally.counts + thread * BINS
    cdef int64_t e
    cdef double size
    cdef uint64_t bits
    for e in range(begin, end):
        size = fabs(tally.residuals[e] * (sqrt(tally.weights[e]) if tally.weights else 1))
        memcpy(&bits, &size, 8)
        counts[min(bits >> BIN_SHIFT, <uint64_t>(BINS - 1))] += 1


def size_histogram(residuals, weights, int64_t size, int threads):
    """How many of the first `size` values of √w |r| fall between each two of `bin_edges()`."""
    counts = np.zeros((threads, BINS), np.int64)
    cdef Tally tally = Tally(<double *>address(residuals, np.float64, size),
                             <double *>address(weights, np.float64, size),
                             <int64_t *>address(counts, np.int64, threads * BINS))
    with nogil:
        for_ranges(tally_range, &tally, size, threads)
    return counts.sum(axis=0)


def bin_edges():
    return (np.arange(BINS + 1, dtype=np.int64) << BIN_SHIFT).view(np.float64)
