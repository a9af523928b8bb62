from libc.stdint cimport int32_t, int64_t

from rlm._core.kernels cimport rlm_pattern


cdef struct Column:
    const char *data
    int64_t stride
    bint wide  # 8 bytes an item, and not 4


cdef struct Sort:
    int64_t size, lines, segments
    int parts, panel_bits
    int64_t *cursors
    Column own, other, values, weights
    const rlm_pattern *source  # if not NULL, `other` is each entry's line in it
    const int32_t *own_line
    const int32_t *other_line
    double scale, origin
    int64_t *starts
    int32_t *sorted_index
    double *sorted_doubles
    float *sorted_singles
    double *sorted_weights


cdef inline int64_t line_at(Column column, const int32_t *numbering, int64_t e) noexcept nogil:
    cdef const char *at = column.data + e * column.stride
    cdef int64_t index = (<const int64_t *>at)[0] if column.wide else (<const int32_t *>at)[0]
    return numbering[index] if numbering else index


cdef Column column_of(array, str kind, int64_t size) except *
cdef void sort(const Sort *job) noexcept nogil
