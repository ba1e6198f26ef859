"""Local bases: at any point only four consecutive functions are non-zero.

A basis at some rows is ``first``, the position of the first of the four, and
``values``, rows by four. Its Gram matrix then costs the same for any basis size.
"""

import numpy as np

cdef extern from "splines.h" nogil:
    void cubic_splines(const double *, Py_ssize_t, const double *, int, int *, double *)
    void combine_rows(const int *, const double *, Py_ssize_t, const double *,
                      Py_ssize_t, double *)
    void add_products(const int *, const double *, int, const int *, const double *,
                      int, const double *, Py_ssize_t, double *, double *, Py_ssize_t)


def bsplines(const double[::1] u, const double[::1] knots):
    """Cubic B-splines on a full knot vector, linear beyond its range."""
    cdef Py_ssize_t rows = u.shape[0]
    if knots.shape[0] < 8:
        raise ValueError("A cubic spline needs at least eight knots.")
    first, values = np.empty(rows, dtype=np.intc), np.empty((rows, 4))
    cdef int[::1] f = first
    cdef double[:, ::1] v = values
    if rows:
        with nogil:
            cubic_splines(&u[0], rows, &knots[0], knots.shape[0], &f[0], &v[0, 0])
    return first, values


cdef int check(const int[::1] first, const double[:, ::1] values, Py_ssize_t rows,
               Py_ssize_t size) except -1:
    cdef Py_ssize_t r
    cdef bint outside = False
    if first.shape[0] != rows or values.shape[0] != rows or values.shape[1] != 4:
        raise ValueError("A local basis needs a position and four values a row.")
    for r in range(rows):
        outside |= (first[r] < 0) | (first[r] > size - 4)
    if outside:
        raise ValueError("A position lies outside the basis.")
    return 0


def combine(const int[::1] first, const double[:, ::1] values,
            const double[:, ::1] coefficients):
    """The basis times a matrix of coefficients."""
    cdef Py_ssize_t rows = first.shape[0], width = coefficients.shape[1]
    check(first, values, rows, coefficients.shape[0])
    result = np.empty((rows, width))
    cdef double[:, ::1] out = result
    if rows and width:
        with nogil:
            combine_rows(&first[0], &values[0, 0], rows, &coefficients[0, 0], width,
                         &out[0, 0])
    return result


def add_gram(const int[:, ::1] first, const double[:, :, ::1] values,
             const double[::1] weights, const Py_ssize_t[::1] starts,
             double[:, ::1] gram):
    """Add the weighted products of several bases to the upper blocks of ``gram``."""
    cdef Py_ssize_t a, b, count = first.shape[0], rows = weights.shape[0]
    if starts.shape[0] != count + 1 or values.shape[0] != count or not (
        gram.shape[0] == gram.shape[1] == starts[count]
    ):
        raise ValueError("The Gram matrix does not match the bases.")
    for a in range(count):
        check(first[a], values[a], rows, starts[a + 1] - starts[a])
    if not rows:
        return
    cdef double[::1] room = np.zeros(4 * np.diff(starts).max() ** 2 + 8)
    cdef double *scratch = &room[(-<size_t> &room[0] % 64) // sizeof(double)]
    with nogil:
        for a in range(count):
            for b in range(a, count):
                add_products(&first[a, 0], &values[a, 0, 0], starts[a + 1] - starts[a],
                             &first[b, 0], &values[b, 0, 0], starts[b + 1] - starts[b],
                             &weights[0], rows, scratch,
                             &gram[starts[a], starts[b]], gram.shape[1])
