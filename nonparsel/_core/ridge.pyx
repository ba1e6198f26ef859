"""Ridge regression with a prior variance for each column, from a Gram matrix."""

import numpy as np

from libc.math cimport log
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs, dtrtri


def solve_ridge(const double[:, ::1] gram, const double[::1] xwy,
                const double[::1] scale, bint invert):
    """Solve A u = D xwy, where A = I + D gram D and D = diag(scale).

    The coefficients are D u, and their penalty is u'u. A's eigenvalues are at least
    one, so a singular Gram matrix does no harm. Returns u, log det A and, if
    ``invert``, the lower triangular R with R'R = inv(A) and the diagonal of inv(A).
    """
    cdef int size = xwy.shape[0], one = 1, info = 0, attempt
    cdef Py_ssize_t i, j
    cdef double logdet = 0, inflation = 1
    if not gram.shape[0] == gram.shape[1] == scale.shape[0] == size:
        raise ValueError("The Gram matrix, xwy and scale differ in size.")
    solution, root, diagonal = np.empty(size), np.zeros((size, size)), np.zeros(size)
    cdef double[::1] u = solution, d = diagonal
    cdef double[:, ::1] a = root
    if not size:
        return solution, logdet, root, diagonal
    with nogil:
        # Rounding in the Gram matrix can outweigh the identity if a scale is huge.
        for attempt in range(6):
            for i in range(size):
                u[i] = scale[i] * xwy[i]
                for j in range(i + 1):
                    a[i, j] = scale[i] * scale[j] * gram[i, j]
                a[i, i] = (a[i, i] + 1) * inflation
            dpotrf(b"U", &size, &a[0, 0], &size, &info)
            if not info:
                break
            inflation = 1 + 1e-12 * 100.0 ** attempt
        if not info:
            dpotrs(b"U", &size, &one, &a[0, 0], &size, &u[0], &size, &info)
            for i in range(size):
                logdet += 2 * log(a[i, i])
        if invert and not info:
            dtrtri(b"U", b"N", &size, &a[0, 0], &size, &info)
            for i in range(size):
                for j in range(i + 1):
                    d[j] += a[i, j] * a[i, j]
    if info:
        raise FloatingPointError("The Gram matrix is not positive semi-definite.")
    return solution, logdet, root, diagonal


def submatrix(const double[:, :] matrix, const Py_ssize_t[:] rows,
              const Py_ssize_t[:] columns):
    """``matrix[np.ix_(rows, columns)]``, in one pass."""
    cdef Py_ssize_t i, k, axis
    for axis, places in enumerate(map(np.asarray, (rows, columns))):
        if len(places) and not 0 <= places.min() <= places.max() < matrix.shape[axis]:
            raise IndexError("A row or a column is not in the matrix.")
    result = np.empty((rows.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(rows.shape[0]):
            for k in range(columns.shape[0]):
                out[i, k] = matrix[rows[i], columns[k]]
    return result
