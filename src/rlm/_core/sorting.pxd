from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from rlm._core.kernels cimport rlm_pattern
from rlm._core.prefetching cimport prefetch


cdef struct Column:
    const char *data
    int64_t stride
    bint wide  # 8 bytes an item, and not 4


cdef struct Sort:
    int64_t size, lines, segments
    int panel_bits
    Column own, other, values, weights
    const rlm_pattern *source  # if not NULL, `other` is each entry's line in it
    const int32_t *own_line
    const int32_t *other_line
    double scale, origin
    int64_t *starts
    uint32_t *keys  # at the end, the other indices
    double *sorted_doubles
    float *sorted_singles
    double *sorted_weights
    # The rest is the sort's own.
    int parts, other_bits, bucket_bits
    int64_t buckets, fullest
    int64_t *cursors
    uint64_t *scratch


cdef inline int64_t line_at(Column column, const int32_t *numbering, int64_t e) noexcept nogil:
    cdef const char *at = column.data + e * column.stride
    cdef int64_t index = (<const int64_t *>at)[0] if column.wide else (<const int32_t *>at)[0]
    return numbering[index] if numbering else index


cdef inline double number_at(Column column, int64_t e) noexcept nogil:
    cdef const char *at = column.data + e * column.stride
    return (<const double *>at)[0] if column.wide else (<const float *>at)[0]


cdef inline void read_ahead(Column column, int64_t e) noexcept nogil:
    """For a loop that reads the column in order. STREAM_AHEAD in vector.h has the reason."""
    prefetch(column.data + (e + 512) * column.stride)


cdef Column column_of(array, str kind, int64_t size) except *
cdef int sort(Sort job, int64_t others, int threads) except -1
