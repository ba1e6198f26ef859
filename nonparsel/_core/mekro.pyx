"""MEKRO's objective and gradient, one row of the kernel matrix at a time."""

import numpy as np


cdef extern from "mekro.h" nogil:
    double fit_row(
        const double* x, Py_ssize_t d, Py_ssize_t n, const double* y, const double* w,
        const double* inverse, Py_ssize_t i, double* kernel, double* mass,
        double* slope,
    )


def objective(
    const double[:, ::1] x, const double[::1] y, const double[::1] w,
    const double[::1] inverse, bint differentiate, rows,
):
    """The Nadaraya-Watson fit with inverse bandwidths ``inverse``, on a slice of rows.

    ``x`` is (variables, n): values in [0, 1], or a factor's codes. ``w`` is positive.
    Returns the fitted values, then these rows' share of the weighted residual sum of
    squares, of the smoother's trace, and of that sum's gradient (zeros unless
    ``differentiate``).
    """
    cdef Py_ssize_t d = x.shape[0], n = x.shape[1], i, k, start, stop
    if d < 1 or inverse.shape[0] != d or y.shape[0] != n or w.shape[0] != n:
        raise ValueError("the arrays' shapes do not agree")
    start, stop, _ = rows.indices(n)
    fitted_values, gradient_sum = np.empty(stop - start), np.zeros(d)
    cdef double[::1] fitted = fitted_values, gradient = gradient_sum
    cdef double[::1] scratch = np.zeros(d + n + 8)
    cdef double* slope = &scratch[0]
    cdef double* kernel = slope + d
    kernel += (64 - <size_t>kernel % 64) // 8
    cdef double rss = 0.0, trace = 0.0, mass = 1.0, residual
    with nogil:
        for i in range(start, stop):
            fitted[i - start] = fit_row(
                &x[0, 0], d, n, &y[0], &w[0], &inverse[0], i, kernel, &mass,
                slope if differentiate else NULL,
            )
            residual = y[i] - fitted[i - start]
            rss += w[i] * residual * residual
            trace += w[i] / mass
            for k in range(d):
                gradient[k] -= 2.0 * w[i] * residual * slope[k]
    return fitted_values, rss, trace, gradient_sum


def left_out_fits(
    const double[:, ::1] x, const double[::1] y, const double[::1] w,
    const Py_ssize_t[::1] groups, const double[::1] inverse, bint differentiate, rows,
):
    """The same fit at a slice of rows, each made without the rows of its own group.

    Returns the fits, the weight that each row would have had beside the rows that were
    used, and the fits' derivatives (zeros unless ``differentiate``).
    """
    cdef Py_ssize_t d = x.shape[0], n = x.shape[1], i, k, start, stop
    if d < 1 or inverse.shape[0] != d or not (
        y.shape[0] == w.shape[0] == groups.shape[0] == n
    ):
        raise ValueError("the arrays' shapes do not agree")
    start, stop, _ = rows.indices(n)
    outputs = np.empty(stop - start), np.empty(stop - start), np.zeros((stop - start, d))
    cdef double[::1] fitted = outputs[0], leverage = outputs[1]
    cdef double[:, ::1] slopes = outputs[2]
    cdef double[::1] others = np.empty(n), kernel = np.empty(n)
    cdef double mass = 1.0
    with nogil:
        for i in range(start, stop):
            if i == start or groups[i] != groups[i - 1]:
                for k in range(n):
                    others[k] = w[k] * (groups[k] != groups[i])
            fitted[i - start] = fit_row(
                &x[0, 0], d, n, &y[0], &others[0], &inverse[0], i, &kernel[0], &mass,
                &slopes[i - start, 0] if differentiate else NULL,
            )
            leverage[i - start] = w[i] / (w[i] + mass)
    return outputs
