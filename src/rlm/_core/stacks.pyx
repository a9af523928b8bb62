"""Products of many tiny matrices. NumPy spends far longer on each than its arithmetic takes."""

import numpy as np

cdef enum:
    LARGEST = 3
    FEWEST = 512  # entries in all; with fewer, NumPy's one call is quicker


cdef inline void multiply(const double[:, :, :, :] a, const double[:, :, :, :] b, double *out,
                          Py_ssize_t side) noexcept nogil:
    cdef Py_ssize_t p, q, i, j, k
    cdef double[LARGEST * LARGEST] left, right
    cdef double total
    for p in range(a.shape[0]):
        for q in range(a.shape[1]):
            for i in range(side):
                for j in range(side):
                    left[i * side + j], right[i * side + j] = a[p, q, i, j], b[p, q, i, j]
            for i in range(side):
                for j in range(side):
                    total = 0
                    for k in range(side):
                        total += left[i * side + k] * right[k * side + j]
                    out[i * side + j] = total
            out += side * side


def times(a, b):
    """a @ b, for stacks of square matrices."""
    cdef Py_ssize_t side = a.shape[a.ndim - 1]
    if (side not in (2, 3) or max(a.size, b.size) < FEWEST or max(a.ndim, b.ndim) > 4
            or not a.dtype == b.dtype == np.float64 or a.size * b.size == 0
            or not a.shape[a.ndim - 2:] == b.shape[b.ndim - 2:] == (side, side)):
        return a @ b
    result = np.empty(np.broadcast_shapes(a.shape, b.shape))
    shape = (1,) * (4 - result.ndim) + result.shape
    cdef const double[:, :, :, :] left = np.broadcast_to(a, shape)
    cdef const double[:, :, :, :] right = np.broadcast_to(b, shape)
    cdef double[::1] out = result.reshape(-1)
    with nogil:
        if side == 2:  # a constant side lets the compiler unroll
            multiply(left, right, &out[0], 2)
        else:
            multiply(left, right, &out[0], 3)
    return result
