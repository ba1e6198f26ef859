"""Functions held as their values at nodes, and straight between them.

A row's position is the number of the node on its left plus the share of the way to the
next. Beyond either end, the last segment goes on.
"""

import numpy as np

cdef enum:
    BATCH = 256


cdef inline Py_ssize_t segment(double position, Py_ssize_t nodes) noexcept nogil:
    if position >= nodes - 2:
        return nodes - 2
    return <Py_ssize_t> position if position > 0 else 0


cdef int check(Py_ssize_t nodes, Py_ssize_t rows, Py_ssize_t other_rows) except -1:
    if nodes < 2:
        raise ValueError("A table needs at least two nodes.")
    if rows != other_rows:
        raise ValueError("Each row needs one position and one value.")
    return 0


def locate(const double[::1] u, const double[::1] nodes):
    """The position of each value among the rising ``nodes``."""
    cdef Py_ssize_t rows = u.shape[0], start = 0, count, r, left, half
    cdef Py_ssize_t first[BATCH]
    check(nodes.shape[0], rows, rows)
    result = np.empty(rows)
    cdef double[::1] out = result
    with nogil:
        while start < rows:
            count = min(<Py_ssize_t> BATCH, rows - start)
            for r in range(count):
                first[r] = 0
            # Bisect a batch in step, so that no row waits for its own last load.
            left = nodes.shape[0] - 1
            while left > 1:
                half = left // 2
                for r in range(count):
                    first[r] += (nodes[first[r] + half] <= u[start + r]) * half
                left -= half
            for r in range(count):
                left = first[r]
                out[start + r] = left + (
                    (u[start + r] - nodes[left]) / (nodes[left + 1] - nodes[left])
                )
            start += count
    return result


def interpolate(const double[::1] positions, const double[:, ::1] table):
    """Functions by rows, from a ``table`` of functions by nodes."""
    cdef Py_ssize_t rows = positions.shape[0], nodes = table.shape[1]
    cdef Py_ssize_t start = 0, count, r, f
    cdef Py_ssize_t first[BATCH]
    cdef double share[BATCH]
    cdef const double *values
    cdef double *row
    check(nodes, rows, rows)
    result = np.empty((table.shape[0], rows))
    cdef double[:, ::1] out = result
    with nogil:
        while start < rows:
            count = min(<Py_ssize_t> BATCH, rows - start)
            for r in range(count):
                first[r] = segment(positions[start + r], nodes)
                share[r] = positions[start + r] - first[r]
            for f in range(table.shape[0]):
                values, row = &table[f, 0], &out[f, start]
                for r in range(count):
                    row[r] = values[first[r]] + share[r] * (
                        values[first[r] + 1] - values[first[r]]
                    )
            start += count
    return result


def node_sums(const double[::1] positions, Py_ssize_t nodes, const double[::1] values):
    """Each row's value, shared between its two nodes: the transpose of interpolation."""
    cdef Py_ssize_t r, i
    cdef double part
    check(nodes, positions.shape[0], values.shape[0])
    result = np.zeros(nodes)
    cdef double[::1] out = result
    with nogil:
        for r in range(positions.shape[0]):
            i = segment(positions[r], nodes)
            part = (positions[r] - i) * values[r]
            out[i] += values[r] - part
            out[i + 1] += part
    return result


def node_products(const double[::1] a, Py_ssize_t nodes_a, const double[::1] b,
                  Py_ssize_t nodes_b, const double[::1] values):
    """Each row's value, shared between its four pairs of nodes in two variables."""
    cdef Py_ssize_t r, i, j
    cdef double low, high, share
    cdef double *cell
    check(nodes_a, a.shape[0], values.shape[0])
    check(nodes_b, b.shape[0], values.shape[0])
    result = np.zeros((nodes_a, nodes_b))
    cdef double[:, ::1] out = result
    with nogil:
        for r in range(a.shape[0]):
            i, j = segment(a[r], nodes_a), segment(b[r], nodes_b)
            high = (a[r] - i) * values[r]
            low, share, cell = values[r] - high, b[r] - j, &out[i, j]
            cell[0] += low - low * share
            cell[1] += low * share
            cell[nodes_b] += high - high * share
            cell[nodes_b + 1] += high * share
    return result
