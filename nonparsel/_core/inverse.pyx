"""The entries of a sparse matrix's inverse at which its Cholesky factor is not zero."""

import numpy as np


def selected_inverse(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] rows,
                     const double[::1] factor, const double[::1] pivots):
    """Of L D L', by Takahashi's recursion from the last column to the first.

    L has a unit diagonal, and is held by columns with the rows of each in order.
    """
    cdef Py_ssize_t size = pivots.shape[0], j, a, b, k, other
    found = np.zeros(factor.shape[0])
    cdef double[::1] inverse = found
    # Where each row stands in the current column, or -1.
    cdef Py_ssize_t[::1] places = np.full(size, -1, dtype=np.intp)
    with nogil:
        for j in range(size - 1, -1, -1):
            for a in range(starts[j] + 1, starts[j + 1]):
                places[rows[a]] = a
            for a in range(starts[j] + 1, starts[j + 1]):
                k = rows[a]
                inverse[a] -= factor[a] * inverse[starts[k]]
                for b in range(starts[k] + 1, starts[k + 1]):
                    other = places[rows[b]]
                    if other >= 0:
                        inverse[other] -= factor[a] * inverse[b]
                        inverse[a] -= factor[other] * inverse[b]
            inverse[starts[j]] = 1 / pivots[j]
            for a in range(starts[j] + 1, starts[j + 1]):
                inverse[starts[j]] -= factor[a] * inverse[a]
                places[rows[a]] = -1
    return found
