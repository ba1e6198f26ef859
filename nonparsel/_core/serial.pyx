"""The Kalman filter of a first-order autoregression seen through white noise.

The autoregression has the variance ``share``, and the noise that in ``white``.
``decay[i]`` is its correlation between row i and the next, and 0 where a series ends.
"""

import numpy as np

from libc.math cimport sqrt


def gains(const double[::1] decay, double share, const double[::1] white):
    """One over the s.d. of each row's innovation, and the row's Kalman gain."""
    cdef Py_ssize_t rows = decay.shape[0], i
    if white.shape[0] != rows:
        raise ValueError("The noise does not match the rows.")
    scales, weights = np.empty(rows), np.empty(rows)
    cdef double[::1] scale = scales, gain = weights
    cdef double unknown = share, total, carried
    with nogil:
        for i in range(rows):
            total = unknown + white[i]
            scale[i], gain[i] = 1 / sqrt(total), unknown / total
            carried = decay[i] * decay[i]
            unknown = carried * gain[i] * white[i] + share * (1 - carried)
    return scales, weights


def innovations(double[:, ::1] x, const double[::1] decay, const double[::1] scale,
                const double[::1] gain, double[::1] forecast):
    """Whiten each line of ``x`` in place. ``forecast`` carries on to the next rows."""
    cdef Py_ssize_t rows = x.shape[1], i, j
    cdef double expected, value
    if not (decay.shape[0] == scale.shape[0] == gain.shape[0] == rows
            and forecast.shape[0] == x.shape[0]):
        raise ValueError("The filter does not match the rows.")
    with nogil:
        for j in range(x.shape[0]):
            expected = forecast[j]
            for i in range(rows):
                value = x[j, i]
                x[j, i] = (value - expected) * scale[i]
                expected = (decay[i] * (1 - gain[i]) * expected
                            + decay[i] * gain[i] * value)
            forecast[j] = expected


def transposed(double[::1] x, const double[::1] decay, const double[::1] scale,
               const double[::1] gain):
    """Apply the transpose of `innovations` in place."""
    cdef Py_ssize_t rows = x.shape[0], i
    cdef double later = 0, own
    if not decay.shape[0] == scale.shape[0] == gain.shape[0] == rows:
        raise ValueError("The filter does not match the rows.")
    with nogil:
        for i in range(rows - 1, -1, -1):
            own = x[i] * scale[i]
            x[i] = own + decay[i] * gain[i] * later
            later = decay[i] * (1 - gain[i]) * later - own
