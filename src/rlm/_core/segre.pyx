"""Sums of rank-one tensors: the ST-HOSVD retraction, and J*J from the factors' Gram matrices.

Both follow Breiding and Vannieuwenhoven (SIOPT 2018). `vectors` holds the factors one above the
other, a unit column a term; mode k has the rows edges[k] to edges[k + 1].
"""

import numpy as np

from libc.math cimport atan2, cos, fabs, hypot, sin, sqrt
from libc.stdint cimport int64_t

from rlm._core.blas cimport syrk, trsm


def normalize(double[::1] weights, double[:, ::1] vectors, const int64_t[::1] edges):
    """In place: unit columns and weights of 0 or more. A zero column becomes the first axis."""
    cdef Py_ssize_t order = edges.shape[0] - 1, i, k, p
    cdef double length
    if vectors.shape[0] != edges[order] or vectors.shape[1] != weights.shape[0]:
        raise ValueError("the weights and vectors do not match")
    with nogil:
        for i in range(weights.shape[0]):
            for k in range(order):
                length = 0
                for p in range(edges[k], edges[k + 1]):
                    length += vectors[p, i] * vectors[p, i]
                length = -sqrt(length) if weights[i] < 0 else sqrt(length)
                weights[i] = fabs(weights[i] * length)
                if length == 0:
                    vectors[edges[k], i] = length = 1
                for p in range(edges[k], edges[k + 1]):
                    vectors[p, i] /= length


def project(const double[:, ::1] vectors, double[:, ::1] stack, const int64_t[::1] edges):
    """Takes out, in place, each term's own vector from all modes but the first."""
    cdef Py_ssize_t order = edges.shape[0] - 1, i, k, p
    cdef double along
    if not vectors.shape[0] == stack.shape[0] == edges[order] or vectors.shape[1] != stack.shape[1]:
        raise ValueError("the vectors and the stack do not match")
    with nogil:
        for k in range(1, order):
            for i in range(vectors.shape[1]):
                along = 0
                for p in range(edges[k], edges[k + 1]):
                    along += vectors[p, i] * stack[p, i]
                for p in range(edges[k], edges[k + 1]):
                    stack[p, i] -= along * vectors[p, i]


def retract(const double[::1] weights, const double[:, ::1] vectors, const double[:, ::1] tangent,
            const int64_t[::1] edges):
    """The weights and vectors of each term plus its tangent, cut to rank one by ST-HOSVD.

    In the bases (a_k, the tangent's part across a_k), that sum is a 2 × … × 2 core with `centre` at
    the origin and a length `across[k]` one place along each axis. Truncating a mode turns its
    vector by the angle of a 2 × 2 eigenvector, and leaves a core of the same form.
    """
    cdef Py_ssize_t order = edges.shape[0] - 1, rank = weights.shape[0], i, k, p
    if not (vectors.shape[0] == tangent.shape[0] == edges[order]
            and vectors.shape[1] == tangent.shape[1] == rank):
        raise ValueError("the weights, vectors and tangent do not match")
    new_weights, new_vectors = np.empty(rank), np.empty((edges[order], rank))
    cdef double[::1] w = new_weights, along = np.empty(order), across = np.empty(order)
    cdef double[:, ::1] out = new_vectors
    cdef double centre, size, others, kept, own, angle, keep, turn, total
    with nogil:
        for i in range(rank):
            centre = weights[i]
            for k in range(order):
                along[k] = 0
                for p in range(edges[k], edges[k + 1]):
                    along[k] += vectors[p, i] * tangent[p, i]
                total = 0
                for p in range(edges[k], edges[k + 1]):
                    out[p, i] = tangent[p, i] - along[k] * vectors[p, i]
                    total += out[p, i] * out[p, i]
                across[k] = sqrt(total)
                centre += along[k]
            kept = 1
            for k in range(order):
                others, own = 0, kept * across[k]
                for p in range(k + 1, order):
                    others = hypot(others, kept * across[p])
                size = hypot(hypot(centre, others), own)
                angle = 0
                if size > 0:
                    angle = atan2(2 * (centre / size) * (own / size), 1 - 2 * (own / size) ** 2) / 2
                keep, turn = cos(angle), sin(angle)
                centre, kept = keep * centre + turn * own, keep * kept
                turn = turn / across[k] if across[k] > 0 else 0
                total = 0
                for p in range(edges[k], edges[k + 1]):
                    out[p, i] = keep * vectors[p, i] + turn * out[p, i]
                    total += out[p, i] * out[p, i]
                total = (-1 if k == order - 1 and centre < 0 else 1) / sqrt(total)
                for p in range(edges[k], edges[k + 1]):
                    out[p, i] *= total
            w[i] = fabs(centre)
    return new_weights, new_vectors


def gram_products(const double[:, :, ::1] grams):
    """Γ[k, l]: the entrywise product of the Gram matrices of all modes but k and l."""
    cdef Py_ssize_t order = grams.shape[0], rank = grams.shape[1], k, other, m, i, j
    products = np.ones((order, order, rank, rank))
    cdef double[:, :, :, ::1] out = products
    with nogil:
        for k in range(order):
            for other in range(order):
                for m in range(order):
                    if m != k and m != other:
                        for i in range(rank):
                            for j in range(rank):
                                out[k, other, i, j] *= grams[m, i, j]
    return products


def schur_complement(const double[:, ::1] vectors, const int64_t[::1] edges,
                     const double[:, :, ::1] grams, const double[:, :, :, ::1] products,
                     const double[:, ::1] lower):
    """The upper triangle of J*J with mode 0 eliminated, given L with L Lᵀ = Γ[0, 0] + damping.

    Here `vectors` and `edges` cover the modes from 1 on. Unknowns are ordered by term, then by row.
    A term cannot move along its own vector in these modes: there the matrix is the identity.

    With u_ij the part of a_j across a_i, and w_i = L⁻¹ (Γ[k, 0]_it u_it)_t, the block (i, j) is
    Γ[k, l]_ij u_ij u_jiᵀ between two modes and Γ[k, k]_ij P_i P_j within one, less G_0,ij w_iᵀ w_j.
    """
    cdef int rank = vectors.shape[1], rows = vectors.shape[0], size = rank * rows
    cdef Py_ssize_t modes = edges.shape[0] - 1, i, j, k, other, p, q
    if not (edges[modes] == rows and grams.shape[0] == products.shape[0] == modes + 1
            and grams.shape[1] == products.shape[2] == lower.shape[0] == lower.shape[1] == rank):
        raise ValueError("the vectors and their Gram matrices do not match")
    matrix = np.zeros((size, size))
    cdef double[:, ::1] out = matrix, a = np.array(vectors.T, order="C")
    cdef double[:, :, ::1] u = np.empty((rank, rank, rows)), w = np.empty((rank, rows, rank))
    cdef double first, gamma, factor, own
    cdef double *line
    with nogil:
        for i in range(rank):
            for j in range(rank):
                for k in range(modes):
                    for p in range(edges[k], edges[k + 1]):
                        u[i, j, p] = a[j, p] - grams[k + 1, i, j] * a[i, p] if i != j else 0
                        w[i, p, j] = products[0, k + 1, i, j] * u[i, j, p]
        trsm("LUTN", rank, size, &lower[0, 0], rank, &w[0, 0, 0], rank)
        syrk("LT", size, rank, &w[0, 0, 0], rank, &out[0, 0], size)
        for i in range(rank):
            for k in range(modes):
                for p in range(edges[k], edges[k + 1]):
                    for j in range(i, rank):
                        line, first = &out[i * rows + p, j * rows], -grams[0, i, j]
                        for other in range(modes):
                            gamma = products[k + 1, other + 1, i, j]
                            factor = gamma * u[i, j, p]
                            if other != k:
                                for q in range(edges[other], edges[other + 1]):
                                    line[q] = first * line[q] + factor * u[j, i, q]
                                continue
                            own = gamma * a[i, p] if i != j else 0.0
                            for q in range(edges[k], edges[k + 1]):
                                line[q] = first * line[q] - factor * a[j, q] - own * a[i, q]
                            line[p] += gamma
    return matrix


def refit_rows(double[:, ::1] factor, const double[:, ::1] products,
               const double[:, :, ::1] blocks, bint non_negative, int sweeps):
    """In place: coordinate descent on ½ x B xᵀ − x · m, for each row x and its row m of `products`.

    `blocks` has a B for each row, or one for all. Returns the sum of those values at the end.
    """
    cdef Py_ssize_t rows = factor.shape[0], rank = factor.shape[1], turn, p, i, j
    cdef Py_ssize_t each = blocks.shape[0] > 1
    cdef double slope, value, total = 0
    cdef const double *block
    if (products.shape[0], products.shape[1], blocks.shape[1], blocks.shape[2]) != (
            rows, rank, rank, rank) or blocks.shape[0] not in (1, rows):
        raise ValueError("the factor, its products and its blocks do not match")
    with nogil:
        for turn in range(sweeps * rank):
            i = turn % rank
            for p in range(rows):
                block, slope = &blocks[p * each, i, 0], -products[p, i]
                for j in range(rank):
                    slope += block[j] * factor[p, j]
                if block[i] > 1e-280:
                    value = factor[p, i] - slope / block[i]
                    factor[p, i] = 0 if non_negative and value < 0 else value
        for p in range(rows):
            for i in range(rank):
                slope = -2 * products[p, i]
                for j in range(rank):
                    slope += blocks[p * each, i, j] * factor[p, j]
                total += slope * factor[p, i] / 2
    return total
