"""SciPy's BLAS and LAPACK, whether their integers have 32 bits or 64.

A `cimport` would fix the width when rlm is built. So the routines are looked up at import. Fortran
takes integers by address, and on a little-endian processor a small int64 reads as the same int32.
`forms` holds a routine's letters, in order.
"""

from scipy.linalg import cython_blas, cython_lapack

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int64_t


cdef extern from *:
    """
    #if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    typedef int64_t blas_integer;
    #else
    typedef int32_t blas_integer;
    #endif
    """
    ctypedef int64_t Integer "blas_integer"

ctypedef const void *Address

ctypedef void (*Gemm)(Address, Address, Address, Address, Address, Address, Address, Address,
                      Address, Address, Address, Address, Address) noexcept nogil
ctypedef void (*Syrk)(Address, Address, Address, Address, Address, Address, Address, Address,
                      Address, Address) noexcept nogil
ctypedef void (*Trsm)(Address, Address, Address, Address, Address, Address, Address, Address,
                      Address, Address, Address) noexcept nogil
ctypedef void (*Trsv)(Address, Address, Address, Address, Address, Address, Address,
                      Address) noexcept nogil
ctypedef double (*Dot)(Address, Address, Address, Address, Address) noexcept nogil
ctypedef void (*Potrf)(Address, Address, Address, Address, void *) noexcept nogil


cdef void *routine(module, name) except NULL:
    capsule = module.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef Gemm sgemm = <Gemm>routine(cython_blas, "sgemm")
cdef Gemm dgemm = <Gemm>routine(cython_blas, "dgemm")
cdef Syrk ssyrk = <Syrk>routine(cython_blas, "ssyrk")
cdef Syrk dsyrk = <Syrk>routine(cython_blas, "dsyrk")
cdef Trsm dtrsm = <Trsm>routine(cython_blas, "dtrsm")
cdef Trsv dtrsv = <Trsv>routine(cython_blas, "dtrsv")
cdef Dot ddot = <Dot>routine(cython_blas, "ddot")
cdef Potrf dpotrf = <Potrf>routine(cython_lapack, "dpotrf")

cdef Integer STEP = 1
cdef double[2] DOUBLES = [0, 1]
cdef float[2] SINGLES = [0, 1]


cdef void gemm(bint single, const char *forms, int64_t m, int64_t n, int64_t k, const void *a,
               int64_t lda, const void *b, int64_t ldb, bint accumulate, void *c,
               int64_t ldc) noexcept nogil:
    cdef Integer[6] i = [m, n, k, lda, ldb, ldc]
    if single:
        sgemm(forms, forms + 1, &i[0], &i[1], &i[2], &SINGLES[1], a, &i[3], b, &i[4],
              &SINGLES[accumulate], c, &i[5])
    else:
        dgemm(forms, forms + 1, &i[0], &i[1], &i[2], &DOUBLES[1], a, &i[3], b, &i[4],
              &DOUBLES[accumulate], c, &i[5])


cdef void add_gram(bint single, int64_t n, int64_t k, const void *a, int64_t lda, void *c,
                   int64_t ldc) noexcept nogil:
    """Adds a aᵀ to the lower triangle of c."""
    cdef Integer[4] i = [n, k, lda, ldc]
    if single:
        ssyrk(b"L", b"N", &i[0], &i[1], &SINGLES[1], a, &i[2], &SINGLES[1], c, &i[3])
    else:
        dsyrk(b"L", b"N", &i[0], &i[1], &DOUBLES[1], a, &i[2], &DOUBLES[1], c, &i[3])


cdef void syrk(const char *forms, int64_t n, int64_t k, const double *a, int64_t lda, double *c,
               int64_t ldc) noexcept nogil:
    cdef Integer[4] i = [n, k, lda, ldc]
    dsyrk(forms, forms + 1, &i[0], &i[1], &DOUBLES[1], a, &i[2], &DOUBLES[0], c, &i[3])


cdef void trsm(const char *forms, int64_t m, int64_t n, const double *a, int64_t lda, double *b,
               int64_t ldb) noexcept nogil:
    cdef Integer[4] i = [m, n, lda, ldb]
    dtrsm(forms, forms + 1, forms + 2, forms + 3, &i[0], &i[1], &DOUBLES[1], a, &i[2], b, &i[3])


cdef void trsv(const char *forms, int64_t n, const double *a, double *x) noexcept nogil:
    cdef Integer size = n
    dtrsv(forms, forms + 1, forms + 2, &size, a, &size, x, &STEP)


cdef double dot(int64_t n, const double *x, const double *y) noexcept nogil:
    cdef Integer size = n
    return ddot(&size, x, &STEP, y, &STEP)


cdef bint potrf(int64_t n, double *a, int64_t lda) noexcept nogil:
    """The lower factor. False if the matrix is not positive definite."""
    cdef Integer size = n, stride = lda, info = 0
    dpotrf(b"L", &size, a, &stride, &info)
    return info == 0
