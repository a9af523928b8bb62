"""Half a step of variational Bayes with whole covariances: every line's normal posterior."""

import numpy as np

from libc.stdint cimport int64_t

from rlm._core.chunks cimport MAX_CHUNKS
from rlm._core.dispatch cimport address, factor_address, kernels_for
from rlm._core.kernels cimport RLM_GROUP, rlm_inference, rlm_kernels
from rlm._core.rlm_pool cimport for_each

from rlm._core.memory import aligned_empty


cdef struct Chunks:
    const rlm_kernels *kernels
    const rlm_inference *job
    int64_t lines, size, room
    char *scratch  # `room` bytes a thread


cdef void infer_chunk(void *context, int64_t chunk, int thread) noexcept nogil:
    cdef Chunks *chunks = <Chunks *>context
    chunks.kernels.infer(chunks.job, chunk * chunks.size,
                         min((chunk + 1) * chunks.size, chunks.lines),
                         chunks.scratch + thread * chunks.room)


def infer_lines(mean, moments, precisions, shift, int frozen, line_weights, offset_means,
                int threads):
    """Overwrites `mean` and `moments`, and returns the variances, the volumes and the squares.

    kernels.h explains them all, under `rlm_inference`.
    """
    cdef rlm_inference job
    cdef int64_t lines = len(mean)
    cdef int64_t size = max(1, lines // (RLM_GROUP * MAX_CHUNKS // 2)) * RLM_GROUP
    job.rank, job.stride, job.packed_stride = len(shift), mean.shape[1], moments.shape[1]
    job.frozen = frozen
    if (job.rank > job.stride or job.rank * (job.rank + 1) // 2 > job.packed_stride
            or frozen >= job.rank or moments.dtype != mean.dtype):
        raise ValueError(f"the means and the moments do not suit {job.rank} columns")
    cdef int64_t room = 64 * (3 * job.stride + 2 * job.packed_stride)
    scratch = aligned_empty(threads, room, np.uint8)
    variances = aligned_empty(lines, job.stride, mean.dtype)
    volumes, squares = np.empty(lines), np.empty(lines)
    job.mean = factor_address(mean, mean, lines)
    job.moments = factor_address(moments, moments, lines)
    job.variances = factor_address(variances, mean, lines)
    job.precisions = <double *>address(precisions, np.float64, lines)
    job.shift = <double *>address(shift, np.float64, job.rank)
    job.line_weights = <double *>address(line_weights, np.float64, lines)
    job.offset_means = <double *>address(offset_means, np.float64, lines)
    job.volumes = <double *>address(volumes, np.float64, lines)
    job.squares = <double *>address(squares, np.float64, lines)
    cdef Chunks chunks = Chunks(kernels_for(mean), &job, lines, size, room,
                                <char *>address(scratch, np.uint8, 0))
    with nogil:
        for_each(infer_chunk, &chunks, (lines + size - 1) // size, threads)
    return variances, volumes, squares
