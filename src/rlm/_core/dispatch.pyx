"""The vector path in use, and the padded, aligned arrays that its kernels work on."""

import os

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uintptr_t

from rlm._core.kernels cimport rlm_best_path, rlm_kernels, rlm_panel_bytes, rlm_path, rlm_variant
from rlm._core.series_kernels cimport rlm_series_kernels, rlm_series_variant

from rlm._core.memory import aligned_empty


cdef enum:
    ALIGNMENT = 64

cdef tuple PATH_NAMES = ("portable", "avx2", "avx512")
# Asked once, since a virtual machine takes long to answer.
cdef rlm_path path = rlm_best_path()
cdef int64_t panel = rlm_panel_bytes()


def available_paths():
    return PATH_NAMES[:<int>rlm_best_path() + 1]


def vector_path():
    return PATH_NAMES[<int>path]


def set_vector_path(name):
    """Arrays and blocks made on one path must not be used on another."""
    global path
    if name not in available_paths():
        raise ValueError(
            f"RLM_VECTOR_PATH is {name!r}, but this processor offers only "
            f"{', '.join(available_paths())}; choose one of those, or unset it"
        )
    path = <rlm_path><int>PATH_NAMES.index(name)


def panel_bytes():
    """How much of the factors a sweep should gather from at a time."""
    return panel


def padded_rank(rank):
    """The length of a factor's rows: whole float32 vectors, narrower ones for a small rank."""
    lanes = 4 << <int>path
    while lanes > 4 and lanes >= 2 * rank:
        lanes //= 2
    return max(1, -(-rank // lanes)) * lanes


def padded(matrix, dtype=np.float64, width=0):
    """A copy of `matrix` that the kernels can use as a factor, of at least `width` columns."""
    rank = matrix.shape[1]
    factor = aligned_empty(len(matrix), padded_rank(max(rank, width)), dtype)
    factor[:, :rank] = matrix
    factor[:, rank:] = 0
    return factor


cdef const rlm_kernels *kernels_for(factor) except NULL:
    if factor.dtype.char not in "fd" or factor.shape[1] % 4:
        raise ValueError("a factor must be float32 or float64, and padded")
    return rlm_variant(path, factor.itemsize, factor.shape[1])


cdef const rlm_kernels *widest_kernels() noexcept:
    """For those that take no factor."""
    return rlm_variant(path, 4, ALIGNMENT // 4)


cdef const rlm_series_kernels *series_kernels() noexcept:
    return rlm_series_variant(path)


cdef void *address(array, dtype, int64_t count) except? NULL:
    """The data of a C-contiguous array of at least `count` items; NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    if array.dtype != dtype or array.size < count:
        raise ValueError(
            f"expected {count} items of {np.dtype(dtype)}, not {array.size} of {array.dtype}"
        )
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void *data = view.buf
    PyBuffer_Release(&view)
    return data


cdef void *factor_address(array, like, int64_t lines) except? NULL:
    """The data of a factor of `lines` rows, with the type and row length of `like`."""
    if array is None:
        return NULL
    cdef void *data = address(array, like.dtype, 0)
    if array.shape != (lines, like.shape[1]) or <uintptr_t>data % ALIGNMENT:
        raise ValueError(f"expected an aligned factor of shape {(lines, like.shape[1])}")
    return data


cdef const void *rows_address(array, dtype, int64_t width, int64_t *stride) except? NULL:
    """The data of a matrix whose rows are each contiguous, and the items from one to the next."""
    is_contiguous = width < 2 or len(array) == 0 or array.strides[1] == array.itemsize
    if array.dtype != dtype or array.shape[1] != width or not is_contiguous:
        raise ValueError(f"expected contiguous rows of {width} items of {np.dtype(dtype)}")
    stride[0] = array.strides[0] // array.itemsize
    return <const void *><uintptr_t>array.__array_interface__["data"][0]


if os.environ.get("RLM_VECTOR_PATH"):
    set_vector_path(os.environ["RLM_VECTOR_PATH"])
