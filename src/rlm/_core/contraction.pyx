"""One pass over an unfolded tensor for its residual and both halves of every MTTKRP."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t

from rlm._core.blas cimport dot, gemm
from rlm._core.chunks cimport sum_in_order
from rlm._core.dispatch cimport address
from rlm._core.rlm_pool cimport for_each

cdef enum:
    TILE_ROWS = 128
    TILE_COLS = 384  # a tile stays in cache between its three products
    CHUNKS = 4  # fixed, so that the sums do not depend on the threads

cdef struct Job:
    double *values
    uint8_t *mask
    double *model_left
    double *model_right
    double *left
    double *right
    double *times_right
    double *times_left  # one a chunk
    double *tiles  # one a thread
    double[CHUNKS] squares
    int64_t rows, cols, area
    int chunks
    int model_width
    int width


cdef double _tile(const Job *job, int64_t top, int height, int64_t first, int length, double *tile,
                  double *times_left) noexcept nogil:
    cdef int i, j, width = job.width, inner = job.model_width
    cdef int64_t at
    gemm(False, "TN", length, height, inner, job.model_right + first * inner, inner,
         job.model_left + top * inner, inner, False, tile, length)
    for i in range(height):
        at = (top + i) * job.cols + first
        if job.values != NULL:
            for j in range(length):
                tile[i * length + j] -= job.values[at + j]
        if job.mask != NULL:
            for j in range(length):
                tile[i * length + j] *= job.mask[at + j]
    gemm(False, "NN", width, height, length, job.right + first * width, width, tile, length, True,
         job.times_right + top * width, width)
    gemm(False, "NT", width, length, height, job.left + top * width, width, tile, length, True,
         times_left + first * width, width)
    return dot(height * length, tile, tile)


cdef void _chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef int64_t top = job.rows * chunk // job.chunks, first
    cdef int64_t bottom = job.rows * (chunk + 1) // job.chunks
    cdef double squares = 0
    while top < bottom:
        first = 0
        while first < job.cols:
            squares += _tile(job, top, min(<int64_t>TILE_ROWS, bottom - top), first,
                             min(<int64_t>TILE_COLS, job.cols - first),
                             job.tiles + thread * job.area,
                             job.times_left + chunk * job.cols * job.width)
            first += TILE_COLS
        top += TILE_ROWS
    job.squares[chunk] = squares


def contract(values, mask, model_left, model_right, left, right, int threads):
    """‖E‖², E right and Eᵀ left, for E = mask ∘ (model_left model_rightᵀ − values).

    `values` and the boolean `mask` may each be None.
    """
    cdef int64_t rows = len(left), cols = len(right)
    cdef int chunks = CHUNKS if rows * cols > CHUNKS * TILE_ROWS * TILE_COLS else 1
    cdef Job job
    job.rows, job.chunks = rows, chunks
    job.cols, job.width, job.model_width = cols, left.shape[1], model_left.shape[1]
    times_right = np.zeros((rows, job.width))
    times_left = np.zeros((chunks, cols, job.width))
    job.values = <double *>address(values, np.float64, rows * cols)
    job.mask = <uint8_t *>address(mask, np.bool_, rows * cols)
    job.model_left = <double *>address(model_left, np.float64, rows * job.model_width)
    job.model_right = <double *>address(model_right, np.float64, cols * job.model_width)
    job.left = <double *>address(left, np.float64, rows * job.width)
    job.right = <double *>address(right, np.float64, cols * job.width)
    job.times_right = <double *>address(times_right, np.float64, 0)
    job.times_left = <double *>address(times_left, np.float64, 0)
    job.area = min(rows, <int64_t>TILE_ROWS) * min(cols, <int64_t>TILE_COLS)
    threads = min(threads, chunks)
    scratch = np.empty(threads * job.area)
    job.tiles = <double *>address(scratch, np.float64, 0)
    with nogil:
        for_each(_chunk, &job, chunks, threads)
    total = times_left.sum(axis=0) if chunks > 1 else times_left[0]
    return sum_in_order(job.squares, chunks), times_right, total
