"""Spread rows over the nodes of a grid, read them back, and fit a plane at each."""

import numpy as np

from libc.math cimport sqrt

from .dense cimport dot, reserve


cdef extern from "lattice.h" nogil:
    void spread_row(
        Py_ssize_t nodes, const Py_ssize_t* places, const double* shares,
        Py_ssize_t count, const double* values, double* sums,
    )
    void read_row(
        Py_ssize_t nodes, const Py_ssize_t* places, const double* shares,
        Py_ssize_t count, double* values, const double* sums,
    )


def exchange(
    double[:, ::1] sums, double[:, ::1] values, const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] steps, const Py_ssize_t[::1] widths,
    const double[:, ::1] shares, bint read,
):
    """Add each row's ``values`` to the ``sums`` at its nodes, or ``read`` them back.

    Row i has the nodes ``first[i] + steps``: a box with the sides ``widths``, whose
    first axis runs fastest. ``shares[i]`` has its shares along each axis in turn.
    """
    cdef Py_ssize_t i, j, k, a, size, at, count = sums.shape[1], nodes = steps.shape[0]
    if not (
        count == values.shape[1] > 0
        and values.shape[0] == first.shape[0] == shares.shape[0] > 0
        and nodes == np.prod(widths) > 0
        and shares.shape[1] == np.sum(widths)
        and min(np.min(first), np.min(steps)) >= 0
        and np.max(first) + np.max(steps) < sums.shape[0]
    ):
        raise ValueError("the arrays' shapes do not agree")
    cdef Py_ssize_t[::1] places = np.asarray(steps) * count
    cdef double[::1] scratch = np.empty(nodes)
    cdef double* box = &scratch[0]
    cdef double share
    with nogil:
        for i in range(values.shape[0]):
            box[0], size, at = 1.0, 1, 0
            for j in range(widths.shape[0]):
                for a in range(widths[j] - 1, -1, -1):
                    share = shares[i, at + a]
                    for k in range(size):
                        box[a * size + k] = box[k] * share
                size, at = size * widths[j], at + widths[j]
            if read:
                read_row(nodes, &places[0], box, count, &values[i, 0], &sums[first[i], 0])
            else:
                spread_row(
                    nodes, &places[0], box, count, &values[i, 0], &sums[first[i], 0]
                )


cdef void factorise(double* a, Py_ssize_t m, double ridge) noexcept nogil:
    """Cholesky's factor of the lower triangle, with the pivots' reciprocals."""
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(i):
            a[i * m + j] = (a[i * m + j] - dot(a + i * m, a + j * m, j)) * a[j * m + j]
        a[i * m + i] = 1 / sqrt(max(a[i * m + i] - dot(a + i * m, a + i * m, i), 0.0) + ridge)


cdef void solve(const double* factor, Py_ssize_t m, double* b) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(m):
        b[i] = (b[i] - dot(factor + i * m, b, i)) * factor[i * m + i]
    for i in range(m - 1, -1, -1):
        b[i] *= factor[i * m + i]
        for j in range(i):
            b[j] -= factor[i * m + j] * b[i]


cdef void find_effects(
    const double* shares, const double* plane, Py_ssize_t size, double* out
) noexcept nogil:
    """The estimate's derivative in each sum.

    Both are coefficients of 1 and the columns: those of a row's share of the estimate
    over its weight, and those of the local plane.
    """
    cdef Py_ssize_t a, b, at = 0
    for a in range(size):
        for b in range(a, size):
            out[at] = -shares[a] * plane[b] - (a != b) * shares[b] * plane[a]
            at += 1
    for a in range(size):
        out[at + a] = shares[a]


def fit_planes(
    const double[:, ::1] sums, const double[:, ::1] points, double least_mass,
    double ridge, bint differentiate,
):
    """Weighted least squares at each point; the stub describes the arguments."""
    cdef Py_ssize_t i, a, b, r, at, count = points.shape[0], m = points.shape[1]
    cdef Py_ssize_t pairs = (m + 1) * (m + 2) // 2
    cdef Py_ssize_t responses = (sums.shape[1] - pairs) // (m + 1)
    if not (
        sums.shape[0] == count
        and sums.shape[1] == pairs + (m + 1) * responses
        and (responses == 1 if differentiate else responses >= 1)
    ):
        raise ValueError("the arrays' shapes do not agree")
    outputs = (
        np.empty(count), np.zeros(count), np.full(count, np.inf),
        np.zeros((count, responses)), np.zeros((count, sums.shape[1] * differentiate)),
    )
    cdef double[::1] mass = outputs[0], reach = outputs[1], steepness = outputs[2]
    cdef double[:, ::1] estimate = outputs[3], effects = outputs[4]
    cdef list memory = []
    cdef double* spread = <double*> reserve(memory, m * m)
    cdef double* centre = <double*> reserve(memory, m)
    cdef double* shares = <double*> reserve(memory, m + 1)
    cdef double* plane = <double*> reserve(memory, m + 1)
    cdef double* tilt = shares + 1
    cdef double* slopes = plane + 1
    cdef const double* cross
    cdef double scale, level
    with nogil:
        for i in range(count):
            mass[i] = max(sums[i, 0], least_mass)
            if mass[i] == least_mass:
                continue
            scale, at, cross = 1 / mass[i], m + 1, &sums[i, pairs]
            for a in range(m):
                centre[a] = sums[i, 1 + a] * scale
                tilt[a] = points[i, a] - centre[a]
            for a in range(m):
                for b in range(a, m):
                    spread[b * m + a] = sums[i, at] * scale - centre[a] * centre[b]
                    at += 1
            factorise(spread, m, ridge)
            solve(spread, m, tilt)
            if not dot(tilt, tilt, m) < 1e100:  # The sums were only rounding.
                continue
            steepness[i] = dot(tilt, tilt, m)
            for a in range(m):
                reach[i] += (points[i, a] - centre[a]) * tilt[a]
            for r in range(responses):
                level = cross[r] * scale
                for a in range(m):
                    slopes[a] = cross[(1 + a) * responses + r] * scale - centre[a] * level
                estimate[i, r] = level + dot(tilt, slopes, m)
            if differentiate:
                solve(spread, m, slopes)
                plane[0], shares[0] = estimate[i, 0], 1 - dot(tilt, centre, m)
                for a in range(m):
                    plane[0] -= slopes[a] * points[i, a]
                for a in range(m + 1):
                    shares[a] *= scale
                find_effects(shares, plane, m + 1, &effects[i, 0])
    return outputs
