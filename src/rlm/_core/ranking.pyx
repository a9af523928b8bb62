"""Each row's largest predictions, exactly as a full sort in float64 would give them.

Scores are formed in float32, a tile at a time, and each has a bound on its rounding. Only where two
are too close to tell apart are they formed again in float64.

The columns come longest first. So a row is done once its length times theirs cannot reach the last
score that it has kept (Teflioudi, Gemulla and Mykytiuk, SIGMOD 2015).

For a single row, the time goes into reading the columns. So a few rows read a *coarse* copy, of 8
bits a number. Its scores have a bound too, and only the columns that may count are read in float32.
"""

import numpy as np

from libc.float cimport FLT_EPSILON, FLT_MIN
from libc.math cimport INFINITY, fabs, lround, sqrt
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from rlm._core.blas cimport gemm
from rlm._core.dispatch cimport address, rows_address, widest_kernels
from rlm._core.kernels cimport RLM_COARSE_BLOCK, rlm_kernels
from rlm._core.pattern cimport first_not_below
from rlm._core.rlm_pool cimport for_each
from rlm._core.scaled_dot cimport scaled_dot

from rlm._core.memory import aligned_empty


cdef enum:
    TILE_ROWS = 256
    TILE_COLUMNS = 384  # with the rows, a tile's scores stay in the second cache
    QUERY_STEPS = 32767  # of a coarse query, from 0 to 1
    GLANCE = 32  # scores that are compared at once
    MOST_LISTS = 2


cdef struct Candidate:
    double value  # after clipping
    double doubt  # a bound on its rounding, or 0 once it is exact
    double unclipped  # only set once it is exact
    int32_t column


cdef struct Lists:
    const int64_t *begins
    const int64_t *ends
    const int32_t *columns


cdef struct Job:
    int64_t rows, columns, width, count, tile_rows
    double rounding  # of a float32 score, over the lengths of its two vectors
    # In float32: a score is a unit times the inner product of a query and an item.
    float *queries
    const double *units
    const float *items
    const double *lengths
    const int32_t *order
    # An item is within its slack of its coarse copy times its step.
    const int8_t *coarse_items
    const float *steps
    const float *slacks
    int16_t *coarse_queries
    const rlm_kernels *kernels
    int64_t parts
    int64_t *heap_sizes
    # The model itself.
    int64_t rank, left_stride, right_stride
    bint single
    const void *left
    const void *right
    const double *s
    const double *row_offsets
    const double *col_offsets
    const double *scales
    const double *low
    const double *high
    double highest_low
    # What is left out.
    const uint8_t *allowed
    int list_count
    Lists[MOST_LISTS] lists
    # Each thread, or each coarse task, has its own part of these two.
    float *scores
    Candidate *heaps
    int64_t *best_columns
    double *best_values


cdef struct Row:
    int64_t number, size
    Candidate *heap  # the worst comes first
    float threshold  # no inner product below it is of use


cdef inline double clipped(const Job *job, double value, int32_t column) noexcept nogil:
    if job.low == NULL:
        return value
    return min(max(value, job.low[column]), job.high[column])


cdef void make_exact(const Job *job, int64_t row, Candidate *candidate) noexcept nogil:
    cdef int64_t column = candidate.column
    cdef int64_t left = row * job.left_stride, right = column * job.right_stride
    cdef double value
    if candidate.doubt == 0:
        return
    if job.single:
        value = scaled_dot(<const float *>job.left + left, job.s,
                           <const float *>job.right + right, job.rank)
    else:
        value = scaled_dot(<const double *>job.left + left, job.s,
                           <const double *>job.right + right, job.rank)
    value = (value + (job.row_offsets[row] + job.col_offsets[column])) * job.scales[column]
    candidate[0] = Candidate(clipped(job, value, column), 0, value, column)


cdef bint is_worse(const Job *job, int64_t row, Candidate *a, Candidate *b) noexcept nogil:
    if fabs(a.value - b.value) > a.doubt + b.doubt:
        return a.value < b.value
    make_exact(job, row, a)
    make_exact(job, row, b)
    if a.value != b.value:
        return a.value < b.value
    if a.unclipped != b.unclipped:
        return a.unclipped < b.unclipped
    return a.column > b.column


cdef void add(const Job *job, Row *row, Candidate candidate) noexcept nogil:
    cdef int64_t place = row.size
    row.size += 1
    while place > 0 and is_worse(job, row.number, &candidate, row.heap + (place - 1) // 2):
        row.heap[place] = row.heap[(place - 1) // 2]
        place = (place - 1) // 2
    row.heap[place] = candidate


cdef void replace_worst(const Job *job, Row *row, Candidate candidate) noexcept nogil:
    cdef int64_t place = 0, child = 1
    while child < row.size:
        if child + 1 < row.size:
            child += is_worse(job, row.number, row.heap + child + 1, row.heap + child)
        if not is_worse(job, row.number, row.heap + child, &candidate):
            break
        row.heap[place] = row.heap[child]
        place, child = child, 2 * child + 1
    row.heap[place] = candidate


cdef void keep_if_better(const Job *job, Row *row, Candidate candidate) noexcept nogil:
    if row.size < job.count:
        add(job, row, candidate)
    elif is_worse(job, row.number, row.heap, &candidate):
        replace_worst(job, row, candidate)


cdef bint is_left_out(const Job *job, int64_t row, int32_t column) noexcept nogil:
    cdef const Lists *lists
    cdef int64_t place
    cdef int which
    if job.allowed and not job.allowed[column]:
        return True
    for which in range(job.list_count):
        lists = job.lists + which
        place = first_not_below(lists.columns, lists.begins[row], lists.ends[row], column)
        if place < lists.ends[row] and lists.columns[place] == column:
            return True
    return False


cdef void offer(const Job *job, Row *row, int64_t item, float product) noexcept nogil:
    cdef int32_t column = job.order[item]
    cdef double unit = job.units[row.number], least
    cdef double doubt = unit * (job.rounding * job.lengths[item] + FLT_MIN)
    if is_left_out(job, row.number, column):
        return
    keep_if_better(job, row, Candidate(clipped(job, unit * product, column), doubt, 0, column))
    # Later items are no longer, so their doubt is no larger. Twice that covers this line's own.
    least = row.heap.value - row.heap.doubt - 2 * doubt
    if row.size == job.count and least > job.highest_low:
        row.threshold = <float>max(-2.0, min(least / unit, 2.0))


cdef inline bint reaches(const float *products, float threshold) noexcept nogil:
    cdef int place, found = 0
    for place in range(GLANCE):
        found += products[place] >= threshold
    return found


cdef void scan(const Job *job, Row *row, int64_t first, int64_t count,
               const float *products) noexcept nogil:
    cdef int64_t part, begin, place
    for part in range((count + GLANCE - 1) // GLANCE):
        begin = part * GLANCE
        if begin + GLANCE > count or reaches(products + begin, row.threshold):
            for place in range(begin, min(begin + GLANCE, count)):
                if not products[place] < row.threshold:
                    offer(job, row, first + place, products[place])


cdef void write_out(const Job *job, Row *row) noexcept nogil:
    cdef int64_t place, first = row.number * job.count
    for place in range(row.size, job.count):
        job.best_columns[first + place], job.best_values[first + place] = 0, -INFINITY
    while row.size:
        row.size -= 1
        make_exact(job, row.number, row.heap)
        job.best_columns[first + row.size] = row.heap.column
        job.best_values[first + row.size] = row.heap.value
        replace_worst(job, row, row.heap[row.size])


cdef void rank_tile(void *context, int64_t tile, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t top = tile * job.tile_rows, active = min(job.tile_rows, job.rows - top)
    cdef int64_t place, count, first = 0, width = job.width
    cdef float *queries = job.queries + top * width
    cdef float *scores = job.scores + thread * job.tile_rows * TILE_COLUMNS
    cdef Row[TILE_ROWS] rows
    for place in range(active):
        rows[place] = Row(top + place, 0,
                          job.heaps + (thread * job.tile_rows + place) * job.count, -INFINITY)
    while active:
        count = min(<int64_t>TILE_COLUMNS, job.columns - first)
        gemm(True, "TN", count, active, width, job.items + first * width, width, queries, width,
             False, scores, TILE_COLUMNS)
        for place in range(active):
            scan(job, rows + place, first, count, scores + place * TILE_COLUMNS)
        first += count
        for place in reversed(range(active)):
            if first == job.columns or job.lengths[first] < rows[place].threshold:
                write_out(job, rows + place)
                active -= 1
                if place < active:
                    rows[place] = rows[active]
                    memcpy(queries + place * width, queries + active * width, 4 * width)


cdef void scan_coarsely(void *context, int64_t task, int thread) noexcept nogil:
    """Several tasks share a row. They take its tiles in turn, and each has a heap of its own."""
    cdef Job *job = <Job *>context
    cdef int64_t number = task // job.parts, first = task % job.parts * TILE_COLUMNS
    cdef int64_t c, item, count, width = job.width, stride = coarse_width(width)
    cdef const float *query = job.queries + number * width
    cdef int16_t *coarse = job.coarse_queries + task * stride
    cdef int32_t[TILE_COLUMNS] products
    cdef Row row = Row(number, 0, job.heaps + task * job.count, -INFINITY)
    cdef double rough, product, query_slack = sqrt(width) / QUERY_STEPS + job.rounding
    for c in range(width):
        coarse[c] = <int16_t>lround(<double>query[c] * QUERY_STEPS)
    while first < job.columns and not job.lengths[first] < row.threshold:
        count = min(<int64_t>TILE_COLUMNS, job.columns - first)
        job.kernels.coarse_products(job.coarse_items + first * stride, coarse,
                                    stride // RLM_COARSE_BLOCK, count, products)
        for item in range(first, first + count):
            rough = products[item - first] * (job.steps[item] * (1.0 / QUERY_STEPS))
            if rough + job.slacks[item] + query_slack * job.lengths[item] >= row.threshold:
                product = 0
                for c in range(width):
                    product += <double>query[c] * job.items[item * width + c]
                offer(job, &row, item, <float>product)
        first += job.parts * TILE_COLUMNS
    job.heap_sizes[task] = row.size


cdef void merge_parts(const Job *job, int64_t number) noexcept nogil:
    cdef int64_t task, place, first = number * job.parts
    cdef Row row = Row(number, job.heap_sizes[first], job.heaps + first * job.count, 0)
    for task in range(first + 1, first + job.parts):
        for place in range(job.heap_sizes[task]):
            keep_if_better(job, &row, job.heaps[task * job.count + place])
    write_out(job, &row)


cdef inline int64_t coarse_width(int64_t width) noexcept nogil:
    return (width + RLM_COARSE_BLOCK - 1) // RLM_COARSE_BLOCK * RLM_COARSE_BLOCK


def coarsened(const float[:, ::1] items):
    """Each one's coarse copy, its step and its slack."""
    cdef int64_t item, c, count = items.shape[0], width = items.shape[1]
    result = aligned_empty(count, coarse_width(width), np.int8)
    result[:, width:] = 0
    cdef int8_t[:, ::1] coarse = result
    cdef float[::1] steps = np.empty(count, np.float32), slacks = np.empty(count, np.float32)
    cdef double step, squares, rounded
    with nogil:
        for item in range(count):
            step, squares = 127 * FLT_MIN, 0
            for c in range(width):
                step = max(step, fabs(items[item, c]))
            step = steps[item] = <float>(step / 127)
            for c in range(width):
                rounded = <int>(items[item, c] / step + 127.5) - 127
                coarse[item, c] = <int8_t>rounded
                squares += (items[item, c] - step * rounded) ** 2
            slacks[item] = <float>(1.001 * sqrt(squares) + FLT_MIN)
    return result, np.asarray(steps), np.asarray(slacks)


cdef rank_in_tiles(Job job, int threads):
    job.tile_rows = max(1, min(<int64_t>TILE_ROWS, (job.rows + threads - 1) // threads))
    scores = aligned_empty(threads * job.tile_rows, TILE_COLUMNS, np.float32)
    heaps = aligned_empty(threads * job.tile_rows, job.count * sizeof(Candidate), np.uint8)
    job.scores = <float *>address(scores, np.float32, 0)
    job.heaps = <Candidate *>address(heaps, np.uint8, 0)
    with nogil:
        for_each(rank_tile, &job, (job.rows + job.tile_rows - 1) // job.tile_rows, threads)


cdef rank_coarsely(Job job, coarse, int threads):
    job.parts = max(1, threads // max(1, job.rows))
    cdef int64_t number, tasks = job.rows * job.parts, stride = coarse_width(job.width)
    queries, sizes = np.zeros((tasks, stride), np.int16), np.empty(tasks, np.int64)
    heaps = aligned_empty(tasks, job.count * sizeof(Candidate), np.uint8)
    job.kernels, job.heaps = widest_kernels(), <Candidate *>address(heaps, np.uint8, 0)
    job.coarse_queries = <int16_t *>address(queries, np.int16, 0)
    job.heap_sizes = <int64_t *>address(sizes, np.int64, 0)
    job.coarse_items = <int8_t *>address(coarse[0], np.int8, job.columns * stride)
    job.steps = <float *>address(coarse[1], np.float32, job.columns)
    job.slacks = <float *>address(coarse[2], np.float32, job.columns)
    with nogil:
        for_each(scan_coarsely, &job, tasks, threads)
        for number in range(job.rows):
            merge_parts(&job, number)


def largest(queries, catalogue, coarse, model, int64_t count, bounds, allowed, lists,
            int threads):
    """Each query's best columns and their values. Where too few are left, the values end in −∞.

    `rlm/_lowrank/model/ranking.py` describes the arguments. The queries' vectors are overwritten.
    `coarse` is from `coarsened`, or is None for many rows.
    """
    cdef Job job
    cdef int which
    job.rows, job.width, job.count = len(queries.units), queries.vectors.shape[1], count
    job.columns, job.rank = len(catalogue.order), len(model.point.s)
    job.rounding = (job.width + 4) * FLT_EPSILON / 2
    cdef int64_t n = len(model.scales)
    if count < 1 or job.columns < 1 or len(lists) > MOST_LISTS:
        raise ValueError("there must be a column to rank, and at most two lists")
    job.queries = <float *>address(queries.vectors, np.float32, job.rows * job.width)
    job.units = <double *>address(queries.units, np.float64, job.rows)
    job.items = <float *>address(catalogue.vectors, np.float32, job.columns * job.width)
    job.lengths = <double *>address(catalogue.lengths, np.float64, job.columns)
    job.order = <int32_t *>address(catalogue.order, np.int32, job.columns)

    job.single = model.point.V.dtype == np.float32
    dtype = np.float32 if job.single else np.float64
    job.left = rows_address(queries.left, dtype, job.rank, &job.left_stride)
    job.right = rows_address(model.point.V, dtype, job.rank, &job.right_stride)
    job.s = <double *>address(model.point.s, np.float64, job.rank)
    job.row_offsets = <double *>address(queries.offsets, np.float64, job.rows)
    job.col_offsets = <double *>address(model.offsets.cols, np.float64, n)
    job.scales = <double *>address(model.scales, np.float64, n)
    job.low = job.high = NULL
    job.highest_low = -INFINITY
    if bounds is not None:
        job.low = <double *>address(bounds.low, np.float64, n)
        job.high = <double *>address(bounds.high, np.float64, n)
        job.highest_low = bounds.low.max()

    job.allowed, job.list_count = <uint8_t *>address(allowed, np.bool_, n), len(lists)
    for which, (begins, ends, listed) in enumerate(lists):
        job.lists[which] = Lists(<int64_t *>address(begins, np.int64, job.rows),
                                 <int64_t *>address(ends, np.int64, job.rows),
                                 <int32_t *>address(listed, np.int32, 0))

    columns, values = np.empty((job.rows, count), np.int64), np.empty((job.rows, count))
    job.best_columns = <int64_t *>address(columns, np.int64, 0)
    job.best_values = <double *>address(values, np.float64, 0)
    if coarse is None:
        rank_in_tiles(job, threads)
    else:
        rank_coarsely(job, coarse, threads)
    return columns, values
