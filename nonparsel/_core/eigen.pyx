"""Symmetric eigenproblems, of which a fit solves thousands that are small."""

import numpy as np

from scipy.linalg.cython_lapack cimport dsyevd

from .dense cimport padded, reserve


cdef extern from "eigen.h" nogil:
    bint small_eigen(double* matrix, Py_ssize_t size, double* values, double* room)

# This only changes the speed. At a size of 25 LAPACK takes three times as long as we
# do, and past this size it catches up.
cdef int SMALL = 128


cdef void eigen(double[:, ::1] matrix, double[::1] values) except *:
    """In place. The rows become the eigenvectors, and the values rise."""
    cdef int size = matrix.shape[0], info = 0
    cdef int reals = 1 + 6 * size + 2 * size * size, whole = 3 + 5 * size
    if not 0 < size == matrix.shape[1] == values.shape[0]:
        raise ValueError("The matrix must be square, with a value for each row.")
    cdef list owner = []
    cdef double* work = <double*> reserve(
        owner, (size + 3) * padded(size) if size <= SMALL else reals + whole
    )
    with nogil:
        if size <= SMALL:
            info = not small_eigen(&matrix[0, 0], size, &values[0], work)
        else:
            dsyevd(b"V", b"U", &size, &matrix[0, 0], &size, &values[0], work, &reals,
                   <int*> &work[reals], &whole, &info)
    if info:
        raise FloatingPointError("A term's cross-products are not finite.")


def eigh(matrix):
    """As ``numpy.linalg.eigh``."""
    vectors, values = np.array(matrix, dtype=float, order="C"), np.empty(len(matrix))
    eigen(vectors, values)
    return values, vectors.T
