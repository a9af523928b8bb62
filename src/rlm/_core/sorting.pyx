"""A sort of entries into a pattern's segments, with no temporary an entry.

Writing straight to many segments would miss the cache at every entry. So a counting sort first
deals the entries into buckets of neighbouring segments. An entry's key there is its segment within
the bucket, packed above its other index. A radix sort then finishes each bucket within the cache.
"""

import numpy as np

from libc.stdint cimport int64_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport memcpy, memset

from rlm._core.dispatch cimport address
from rlm._core.prefetching cimport prefetch_to_write
from rlm._core.rlm_pool cimport for_each

from rlm._core.memory import aligned_empty

ctypedef fused number:
    float
    double


cdef enum:
    BATCH = 2048
    AHEAD = 16  # entries of the same bucket
    MOST_BUCKETS = 2048  # the places being written must stay in the second cache
    BUCKET_ENTRIES = 8192  # and so must a bucket, with its scratch
    DIGIT_BITS = 12


cdef Column column_of(array, str kind, int64_t size) except *:
    if array is None:
        return Column(NULL, 0, False)
    if (array.dtype.kind != kind or array.itemsize not in (4, 8) or array.ndim != 1
            or len(array) < size or not (array.dtype.isnative and array.flags.aligned)):
        raise ValueError(f"expected {size} aligned items of kind {kind}, not {array.dtype}")
    cdef uintptr_t start = array.__array_interface__["data"][0]
    return Column(<const char *>start, array.strides[0], array.itemsize == 8)


cdef void locate(Sort job, int64_t first, int count, int64_t *segments, uint32_t *others,
                 int64_t *source_segment) noexcept nogil:
    cdef int64_t stop
    cdef int e = 0
    cdef uint32_t line
    while job.source and e < count:
        while job.source.starts[source_segment[0] + 1] <= first + e:
            source_segment[0] += 1
        stop = min(job.source.starts[source_segment[0] + 1] - first, <int64_t>count)
        line = source_segment[0] % job.source.lines
        while e < stop:
            others[e] = line
            e += 1
    if not job.source:
        for e in range(count):
            read_ahead(job.other, first + e)
            others[e] = line_at(job.other, job.other_line, first + e)
    for e in range(count):
        read_ahead(job.own, first + e)
        segments[e] = ((<int64_t>others[e] >> job.panel_bits) * job.lines
                       + line_at(job.own, job.own_line, first + e))


cdef void deal(Sort job, int64_t first, int count, const int64_t *segments, const uint32_t *others,
               int64_t *cursors, number *values) noexcept nogil:
    cdef int64_t to, bucket, within = (<int64_t>1 << job.bucket_bits) - 1
    cdef int e
    for e in range(count):
        bucket = segments[e] >> job.bucket_bits
        to = cursors[bucket]
        cursors[bucket] = to + 1
        job.keys[to] = (segments[e] & within) << job.other_bits | others[e]
        prefetch_to_write(job.keys + to + AHEAD)
        prefetch_to_write(values + to + AHEAD // 2)
        read_ahead(job.values, first + e)
        if number is float or job.source:
            values[to] = <number>number_at(job.values, first + e)
        else:
            values[to] = (number_at(job.values, first + e) - job.origin) / job.scale
        if job.sorted_weights:
            job.sorted_weights[to] = number_at(job.weights, first + e)


cdef void visit(const Sort *job, int part, bint dealing) noexcept nogil:
    """Each part of the input has its own cursor into each bucket."""
    cdef int64_t[BATCH] segments
    cdef uint32_t[BATCH] others
    cdef int64_t *cursors = job.cursors + part * job.buckets
    cdef int64_t first = job.size * part // job.parts, stop = job.size * (part + 1) // job.parts
    cdef int64_t source_segment = 0
    cdef int e, count, bits = job.bucket_bits
    while first < stop:
        count = <int>min(stop - first, <int64_t>BATCH)
        if dealing or job.segments > job.lines:
            locate(job[0], first, count, segments, others, &source_segment)
        else:
            for e in range(count):
                read_ahead(job.own, first + e)
                segments[e] = line_at(job.own, job.own_line, first + e)
        if not dealing:
            for e in range(count):
                cursors[segments[e] >> bits] += 1
        elif job.sorted_singles:
            deal(job[0], first, count, segments, others, cursors, job.sorted_singles)
        else:
            deal(job[0], first, count, segments, others, cursors, job.sorted_doubles)
        first += count


cdef void count_part(void *job, int64_t part, int thread) noexcept nogil:
    visit(<Sort *>job, part, False)


cdef void deal_part(void *job, int64_t part, int thread) noexcept nogil:
    visit(<Sort *>job, part, True)


cdef void sort_by_digit(const uint64_t *items, int64_t count, int low, int bits,
                        uint64_t *out) noexcept nogil:
    cdef uint32_t[1 << DIGIT_BITS] cursors
    cdef uint32_t digit, start = 0, mask = (1 << bits) - 1
    cdef int64_t e
    memset(cursors, 0, sizeof(uint32_t) << bits)
    for e in range(count):
        cursors[items[e] >> low & mask] += 1
    for digit in range(mask + 1):
        cursors[digit], start = start, start + cursors[digit]
    for e in range(count):
        digit = items[e] >> low & mask
        out[cursors[digit]] = items[e]
        cursors[digit] += 1


cdef void rearrange(number *values, const uint64_t *items, int64_t count,
                    void *scratch) noexcept nogil:
    cdef int64_t e
    memcpy(scratch, values, count * sizeof(number))
    for e in range(count):
        values[e] = (<number *>scratch)[<uint32_t>items[e]]


cdef void finish_bucket(void *context, int64_t bucket, int thread) noexcept nogil:
    """An item is a key, above the entry's place in the bucket."""
    cdef Sort job = (<Sort *>context)[0]
    cdef int64_t *ends = job.cursors + (job.parts - 1) * job.buckets
    cdef int64_t begin = ends[bucket - 1] if bucket else 0, count = ends[bucket] - begin, e
    cdef int64_t segment = bucket << job.bucket_bits, first = segment
    cdef uint32_t *keys = job.keys + begin
    cdef uint64_t *items = job.scratch + 2 * thread * job.fullest
    cdef uint64_t *spare = items + job.fullest
    cdef uint32_t disorder = 0, mask = (<uint64_t>1 << job.other_bits) - 1
    # The entries of a pattern come in the order of what is now their other index.
    cdef int low = job.other_bits if job.source else 0, high = job.other_bits + job.bucket_bits
    cdef int bits, digits = (high - low + DIGIT_BITS - 1) // DIGIT_BITS
    for e in range(1, count):
        disorder |= keys[e] < keys[e - 1]
    if disorder and digits:
        for e in range(count):
            items[e] = <uint64_t>keys[e] << 32 | e
        while digits:
            bits = (high - low) // digits
            sort_by_digit(items, count, 32 + low, bits, spare)
            items, spare, low, digits = spare, items, low + bits, digits - 1
        for e in range(count):
            keys[e] = items[e] >> 32
        if job.sorted_singles:
            rearrange(job.sorted_singles + begin, items, count, spare)
        else:
            rearrange(job.sorted_doubles + begin, items, count, spare)
        if job.sorted_weights:
            rearrange(job.sorted_weights + begin, items, count, spare)

    e = 0
    for segment in range(first, min((bucket + 1) << job.bucket_bits, job.segments)):
        job.starts[segment] = begin + e
        while e < count and keys[e] >> job.other_bits == segment - first:
            e += 1
    for e in range(count):
        keys[e] &= mask


cdef int sort(Sort job, int64_t others, int threads) except -1:
    cdef int64_t wanted = min(<int64_t>MOST_BUCKETS, 1 + job.size // BUCKET_ENTRIES)
    job.other_bits = int(max(others - 1, 0)).bit_length()
    job.bucket_bits = min(int(job.segments // wanted).bit_length(), 32 - job.other_bits)
    job.buckets = (max(job.segments - 1, 0) >> job.bucket_bits) + 1
    job.parts = max(1, min(<int64_t>threads, job.size // (2 * job.buckets)))
    cursors = np.zeros((job.parts, job.buckets), np.int64)
    job.cursors = <int64_t *>address(cursors, np.int64, 0)
    with nogil:
        for_each(count_part, &job, job.parts, threads)
    job.fullest = cursors.sum(axis=0).max()
    if job.fullest >> 32:
        raise ValueError("a few lines have over four billion entries; use more machines by comm")
    cursors[:] = np.cumsum(cursors.T).reshape(-1, job.parts).T - cursors
    scratch = aligned_empty(2 * min(threads, job.buckets), job.fullest, np.uint64)
    job.scratch = <uint64_t *>address(scratch, np.uint64, 0)
    with nogil:
        for_each(deal_part, &job, job.parts, threads)
        for_each(finish_bucket, &job, job.buckets, threads)
    job.starts[job.segments] = job.size
    return 0
