"""Sums under a Gaussian kernel: blocks of its matrix for BLAS, and rows on a grid."""

import numpy as np


cdef extern from "gaussian.h" nogil:
    double gaussian_row(
        Py_ssize_t d, Py_ssize_t n, const double* columns, const double* weights,
        const double* labels, const double* point, double label, double cut,
        double* out,
    )
    void times_plane(
        Py_ssize_t d, Py_ssize_t n, const double* columns, const double* plane,
        double* out,
    )
    void spread_row(
        Py_ssize_t nodes, const Py_ssize_t* places, const double* shares,
        Py_ssize_t count, const double* values, double* sums,
    )
    void read_row(
        Py_ssize_t nodes, const Py_ssize_t* places, const double* shares,
        Py_ssize_t count, double* values, const double* sums,
    )


def kernel_block(
    const double[:, ::1] columns, const double[::1] weights, const double[::1] labels,
    const double[:, ::1] points, const double[::1] skipped, double cut,
):
    """Weights times exp(-squared distance), and the largest of them at each point.

    ``columns`` is columns by rows. Point i gives no weight to the rows whose label is
    ``skipped[i]``, or whose squared distance is above ``cut``.
    """
    cdef Py_ssize_t i, d = columns.shape[0], n = columns.shape[1]
    if not (
        d == points.shape[1] > 0
        and n == weights.shape[0] == labels.shape[0] > 0
        and points.shape[0] == skipped.shape[0]
    ):
        raise ValueError("the arrays' shapes do not agree")
    outputs = np.empty((points.shape[0], n)), np.empty(points.shape[0])
    cdef double[:, ::1] kernel = outputs[0]
    cdef double[::1] largest = outputs[1]
    with nogil:
        for i in range(points.shape[0]):
            largest[i] = gaussian_row(
                d, n, &columns[0, 0], &weights[0], &labels[0], &points[i, 0],
                skipped[i], cut, &kernel[i, 0],
            )
    return outputs


def multiply_by_planes(
    double[:, ::1] kernel, const double[:, ::1] planes, const double[:, ::1] columns
):
    """In place, ``kernel *= planes[:, :1] + planes[:, 1:] @ columns``."""
    cdef Py_ssize_t i, d = columns.shape[0], n = columns.shape[1]
    if not (
        d == planes.shape[1] - 1 > 0
        and n == kernel.shape[1] > 0
        and planes.shape[0] == kernel.shape[0]
    ):
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for i in range(kernel.shape[0]):
            times_plane(d, n, &columns[0, 0], &planes[i, 0], &kernel[i, 0])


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
