"""The inverse Gamma prior that many lines' variances share, fitted by the moments of their
logarithms (Smyth, 2004)."""

import numpy as np

from libc.math cimport exp, fmax, fmin, log, sqrt
from libc.stdint cimport int64_t

from rlm._core.dispatch cimport address

cdef double ALIKE = 1e-6  # the least variance of the logarithms
cdef double DIGITS = 1e-13  # of the mean; a smaller sum of squares is rounding


cdef double digamma(double x) noexcept nogil:
    """By Abramowitz and Stegun's 6.3.5 and 6.3.18, to seven digits."""
    cdef double result = 0
    while x < 4:
        result -= 1 / x
        x += 1
    cdef double y = 1 / (x * x)
    return result + log(x) - 0.5 / x - y * (1.0 / 12 - y * (1.0 / 120 - y / 252))


cdef double rough_trigamma(double x) noexcept nogil:
    return 1 / x + 1 / (2 * x * x) + 1 / (6 * x * x * (x + 0.3))


cdef class Lines:
    """Each line's sum of squares, the logarithm of the variance that it suggests, and the variance
    of that logarithm by chance alone, its `doubt`. `total` adds sums over all processes."""

    cdef int64_t size
    cdef object total, scratch
    cdef double *squares
    cdef double *counts
    cdef double *trend
    cdef double *logs
    cdef double *doubts
    cdef double *weights

    def __init__(self, squares, counts, trend, total):
        self.size, self.total = len(squares), total
        self.squares = <double *>address(squares, np.float64, self.size)
        self.counts = <double *>address(counts, np.float64, self.size)
        self.trend = <double *>address(trend, np.float64, self.size)
        self.scratch = np.empty(3 * self.size)
        self.logs = <double *>address(self.scratch, np.float64, 3 * self.size)
        self.doubts, self.weights = self.logs + self.size, self.logs + 2 * self.size

    cdef totals(self, sums):
        return self.total(np.array(sums)).tolist()

    cdef void take_logarithms(self) except *:
        """A line without entries gets no weight."""
        cdef double half, lines = 0, first = 0, second = 0, all_squares = 0
        cdef int64_t i
        for i in range(self.size):
            lines += self.counts[i] > 0
            all_squares += self.squares[i]
        lines, all_squares = self.totals([lines, all_squares])
        cdef double least = DIGITS * all_squares / fmax(lines, 1) + 1e-300
        for i in range(self.size):
            half = fmax(self.counts[i], 1) / 2
            self.logs[i] = log(fmax(self.squares[i], least) / 2) - digamma(half)
            self.doubts[i] = rough_trigamma(half)
            self.weights[i] = self.counts[i] > 0 or lines == 0
            first += self.weights[i] * self.logs[i] / fmax(lines, 1)
            second += self.weights[i] * self.logs[i] * self.logs[i] / fmax(lines, 1)
        first, second = self.totals([first, second])
        for i in range(self.size):
            self.weights[i] /= self.doubts[i] + fmax(second - first * first, 0)

    cdef double regress(self, double *fitted) except -1:
        """The logarithms on the trend, with a slope from 0 to 1, which it returns."""
        cdef double weight = 0, x = 0, y = 0, xx = 0, xy = 0, t
        cdef int64_t i
        for i in range(self.size):
            t = self.trend[i] if self.trend else 0
            weight += self.weights[i]
            x += self.weights[i] * t
            y += self.weights[i] * self.logs[i]
            xx += self.weights[i] * t * t
            xy += self.weights[i] * t * self.logs[i]
        weight, x, y, xx, xy = self.totals([weight, x, y, xx, xy])
        x, y = x / weight, y / weight
        cdef double slope = (xy / weight - x * y) / (fmax(xx / weight - x * x, 0) + ALIKE)
        slope = fmin(fmax(slope, 0), 1)
        for i in range(self.size):
            fitted[i] = y + slope * (self.trend[i] - x) if self.trend else y
        return slope

    cdef double spread(self, const double *fitted) except -1:
        """The variance of the logarithms about `fitted`, less what chance explains."""
        cdef double weight = 0, excess = 0, own, distance
        cdef int64_t i
        for i in range(self.size):
            own, distance = self.weights[i] * self.weights[i], self.logs[i] - fitted[i]
            weight += own
            excess += own * (distance * distance - self.doubts[i])
        weight, excess = self.totals([weight, excess])
        return fmax(excess / weight, ALIKE)

    cdef void relevel(self, double shape, double *centres) except *:
        """Moves all centres toward the level of the greatest likelihood."""
        cdef double found = 0, expected = 0
        cdef int64_t i
        for i in range(self.size):
            found += self.squares[i] / (shape * centres[i] + self.squares[i] / 2)
            expected += self.counts[i] / (shape + self.counts[i] / 2)
        found, expected = self.totals([found, expected])
        if found > 0 and expected > 0:
            for i in range(self.size):
                centres[i] *= found / expected


def fit_prior(squares, counts, trend, double least_shape, total):
    """Its shape, its centre for each line, and their slope in the trend. `trend` may be None."""
    cdef Lines lines = Lines(squares, counts, trend, total)
    result = np.empty(lines.size)
    cdef double *centres = <double *>address(result, np.float64, lines.size)
    lines.take_logarithms()
    cdef double slope = lines.regress(centres)
    cdef double spread = lines.spread(centres)
    # This shape's trigamma is about the spread.
    cdef double shape = fmax((1 + sqrt(1 + 4 * spread)) / (2 * spread), least_shape)
    cdef double bias = digamma(shape) - log(shape)
    cdef int64_t i
    for i in range(lines.size):
        centres[i] = exp(centres[i] + bias)
    lines.relevel(shape, centres)
    lines.relevel(shape, centres)
    return shape, result, slope
