"""A stable counting sort of entries into a pattern's segments, with no temporary an entry.

Each part of the input has its own cursor into each segment.
"""

from libc.stdint cimport int32_t, int64_t, uintptr_t

from rlm._core.rlm_pool cimport for_each


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *, int for_writing) noexcept nogil

cdef enum:
    BATCH = 2048
    AHEAD = 24


cdef Column column_of(array, str kind, int64_t size) except *:
    if array is None:
        return Column(NULL, 0, False)
    if (array.dtype.kind != kind or array.itemsize not in (4, 8) or array.ndim != 1
            or len(array) < size or not (array.dtype.isnative and array.flags.aligned)):
        raise ValueError(f"expected {size} aligned items of kind {kind}, not {array.dtype}")
    cdef uintptr_t start = array.__array_interface__["data"][0]
    return Column(<const char *>start, array.strides[0], array.itemsize == 8)


cdef inline double number_at(Column column, int64_t e) noexcept nogil:
    cdef const char *at = column.data + e * column.stride
    return (<const double *>at)[0] if column.wide else (<const float *>at)[0]


cdef void locate(Sort job, int64_t first, int count, int64_t *segments, int32_t *others,
                 int64_t *source_segment) noexcept nogil:
    cdef int64_t stop
    cdef int e = 0
    cdef int32_t line
    while job.source and e < count:
        while job.source.starts[source_segment[0] + 1] <= first + e:
            source_segment[0] += 1
        stop = min(job.source.starts[source_segment[0] + 1] - first, <int64_t>count)
        line = <int32_t>(source_segment[0] % job.source.lines)
        while e < stop:
            others[e] = line
            e += 1
    for e in range(count):
        if not job.source:
            others[e] = <int32_t>line_at(job.other, job.other_line, first + e)
        segments[e] = ((<int64_t>others[e] >> job.panel_bits) * job.lines
                       + line_at(job.own, job.own_line, first + e))


cdef void place(Sort job, int64_t first, int count, const int64_t *segments, const int32_t *others,
                int64_t *cursors) noexcept nogil:
    cdef int64_t to
    cdef int e
    for e in range(count):
        if e + 2 * AHEAD < count:
            prefetch(cursors + segments[e + 2 * AHEAD], 1)
            to = cursors[segments[e + AHEAD]]
            prefetch(job.sorted_index + to, 1)
            if job.sorted_singles:
                prefetch(job.sorted_singles + to, 1)
            else:
                prefetch(job.sorted_doubles + to, 1)
        to = cursors[segments[e]]
        cursors[segments[e]] = to + 1
        job.sorted_index[to] = others[e]
        if job.sorted_singles:
            job.sorted_singles[to] = <float>number_at(job.values, first + e)
        else:
            job.sorted_doubles[to] = (number_at(job.values, first + e) - job.origin) / job.scale
        if job.sorted_weights:
            job.sorted_weights[to] = number_at(job.weights, first + e)


cdef void visit(const Sort *job, int part, bint placing) noexcept nogil:
    cdef int64_t[BATCH] segments
    cdef int32_t[BATCH] others
    cdef int64_t *cursors = job.cursors + part * job.segments
    cdef int64_t first = job.size * part // job.parts, stop = job.size * (part + 1) // job.parts
    cdef int64_t source_segment = 0
    cdef int e, count
    while first < stop:
        count = <int>min(stop - first, <int64_t>BATCH)
        locate(job[0], first, count, segments, others, &source_segment)
        if placing:
            place(job[0], first, count, segments, others, cursors)
        else:
            for e in range(count):
                cursors[segments[e]] += 1
        first += count


cdef void count_part(void *job, int64_t part, int thread) noexcept nogil:
    visit(<Sort *>job, part, False)


cdef void place_part(void *job, int64_t part, int thread) noexcept nogil:
    visit(<Sort *>job, part, True)


cdef void sort(const Sort *job) noexcept nogil:
    cdef int part
    cdef int64_t segment, count, start = 0
    for_each(count_part, <void *>job, job.parts, job.parts)
    for segment in range(job.segments):
        job.starts[segment] = start
        for part in range(job.parts):
            count = job.cursors[part * job.segments + segment]
            job.cursors[part * job.segments + segment] = start
            start += count
    job.starts[job.segments] = start
    for_each(place_part, <void *>job, job.parts, job.parts)
