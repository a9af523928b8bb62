"""One pass over an unfolded tensor for its residual and both halves of every MTTKRP."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t, uint8_t
from scipy.linalg.cython_blas cimport ddot, dgemm

from rlm._core.dispatch cimport address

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
    int64_t cols
    int model_width
    int width


cdef double _tile(const Job *job, int64_t top, int height, int64_t first, int length, double *tile,
                  double *times_left) noexcept nogil:
    cdef double one = 1, zero = 0
    cdef int i, j, step = 1, count = height * length, width = job.width, inner = job.model_width
    cdef int64_t at
    dgemm("T", "N", &length, &height, &inner, &one, job.model_right + first * inner, &inner,
          job.model_left + top * inner, &inner, &zero, tile, &length)
    for i in range(height):
        at = (top + i) * job.cols + first
        if job.values != NULL:
            for j in range(length):
                tile[i * length + j] -= job.values[at + j]
        if job.mask != NULL:
            for j in range(length):
                tile[i * length + j] *= job.mask[at + j]
    dgemm("N", "N", &width, &height, &length, &one, job.right + first * width, &width, tile,
          &length, &one, job.times_right + top * width, &width)
    dgemm("N", "T", &width, &length, &height, &one, job.left + top * width, &width, tile, &length,
          &one, times_left + first * width, &width)
    return ddot(&count, tile, &step, tile, &step)


cdef double _rows(const Job *job, int64_t top, int64_t bottom, double *tile,
                  double *times_left) noexcept nogil:
    cdef double squares = 0
    cdef int64_t first
    while top < bottom:
        first = 0
        while first < job.cols:
            squares += _tile(job, top, min(<int64_t>TILE_ROWS, bottom - top), first,
                             min(<int64_t>TILE_COLS, job.cols - first), tile, times_left)
            first += TILE_COLS
        top += TILE_ROWS
    return squares


def contract(values, mask, model_left, model_right, left, right, int threads):
    """‖E‖², E right and Eᵀ left, for E = mask ∘ (model_left model_rightᵀ − values).

    `values` and the boolean `mask` may each be None.
    """
    cdef int64_t rows = len(left), cols = len(right)
    cdef int chunk, chunks = CHUNKS if rows * cols > CHUNKS * TILE_ROWS * TILE_COLS else 1
    cdef Job job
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
    cdef double *sums = <double *>address(times_left, np.float64, 0)
    cdef int64_t area = min(rows, <int64_t>TILE_ROWS) * min(cols, <int64_t>TILE_COLS)
    threads = min(threads, chunks)
    scratch = np.empty(threads * area)
    cdef double *tiles = <double *>address(scratch, np.float64, 0)
    cdef double squares[CHUNKS]
    if chunks == 1:
        with nogil:
            squares[0] = _rows(&job, 0, rows, tiles, sums)
        return squares[0], times_right, times_left[0]
    for chunk in prange(chunks, nogil=True, num_threads=threads, schedule="static"):
        squares[chunk] = _rows(&job, rows * chunk // chunks, rows * (chunk + 1) // chunks,
                               tiles + threadid() * area, sums + chunk * cols * job.width)
    return sum(squares), times_right, times_left.sum(axis=0)
