"""Random numbers from streams that depend on a key and a line alone, and not on the threads."""

from libc.math cimport exp, fmax, log, sqrt
from libc.stdint cimport int64_t, uint64_t


cdef struct Stream:
    uint64_t state
    double spare  # a normal number, or 0


cdef inline uint64_t mixed(uint64_t bits) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBULL
    return bits ^ bits >> 31


cdef inline Stream stream_for(uint64_t key, int64_t line) noexcept nogil:
    return Stream(mixed(key + mixed(line)), 0)


cdef inline double uniform(Stream *stream) noexcept nogil:
    stream.state += 0x9E3779B97F4A7C15ULL
    return (<double><int64_t>(mixed(stream.state) >> 12) + 0.5) / 4503599627370496.0


cdef inline double normal(Stream *stream) noexcept nogil:
    """Marsaglia's polar method."""
    cdef double x = stream.spare, y = 0, square = 1
    if x != 0:
        stream.spare = 0
        return x
    while square >= 1:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
    square = sqrt(-2 * log(square) / square)
    stream.spare = y * square
    return x * square


cdef inline double gamma(Stream *stream, double shape) noexcept nogil:
    """Marsaglia and Tsang (2000), for a shape of at least 1."""
    cdef double d = shape - 1.0 / 3, x, v
    while True:
        x = normal(stream)
        v = 1 + x / sqrt(9 * d)
        v = v * v * v
        if v > 0 and log(uniform(stream)) < 0.5 * x * x + d * (1 - v + log(v)):
            return d * v


cdef inline double truncated(Stream *stream, double low, double high) noexcept nogil:
    """A standard normal within bounds, by Robert's (1995) rejection samplers."""
    cdef double x, nearest = fmax(low, 0), rate
    if high < 0 or low + high < 0:
        return -truncated(stream, -high, -low)
    if not (low < high and nearest < 1e6):
        return low
    rate = (nearest + sqrt(nearest * nearest + 4)) / 2
    while True:
        if (high - low) * rate < 1.5:
            x = low + (high - low) * uniform(stream)
            if uniform(stream) < exp(0.5 * (nearest * nearest - x * x)):
                return x
        elif low < 0:
            x = normal(stream)
            if low <= x <= high:
                return x
        else:
            x = low - log(uniform(stream)) / rate
            if x <= high and uniform(stream) < exp(-0.5 * (x - rate) * (x - rate)):
                return x
