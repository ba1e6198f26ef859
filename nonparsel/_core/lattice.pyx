"""Spread rows over the nodes of a grid, and read them back."""

import numpy as np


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
