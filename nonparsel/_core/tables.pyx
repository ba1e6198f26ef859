"""Functions held as their values at nodes, and straight between them.

A row's position is the number of the node on its left plus the share of the way to the
next. Beyond either end, the last segment goes on.
"""

import numpy as np

cdef extern from "tables.h" nogil:
    void split_positions(const double *, Py_ssize_t, Py_ssize_t, int *, double *)
    void add_to_corners(const int *, const double *, const int *, const double *,
                        const double *, Py_ssize_t, Py_ssize_t, double *)

cdef enum:
    BATCH = 256
    BUCKETS = 512


cdef inline Py_ssize_t split(const double *positions, Py_ssize_t rows, Py_ssize_t nodes,
                             int *first, double *share) noexcept nogil:
    """The segments and shares of a batch of rows, and how many rows that is."""
    rows = min(<Py_ssize_t> BATCH, rows)
    split_positions(positions, rows, nodes, first, share)
    return rows


cdef int check(Py_ssize_t nodes, Py_ssize_t rows, Py_ssize_t other_rows) except -1:
    if nodes < 2:
        raise ValueError("A table needs at least two nodes.")
    if rows != other_rows:
        raise ValueError("Each row needs one position and one value.")
    return 0


cdef inline Py_ssize_t bucket(double u, double origin, double rate) noexcept nogil:
    """One of equal parts of the nodes' range. It never falls as ``u`` rises."""
    cdef double place = (u - origin) * rate
    place = place if place > 0 else 0
    return <int> (place if place < BUCKETS - 1 else BUCKETS - 1)


def locate(const double[::1] u, const double[::1] nodes):
    """The position of each value among the rising ``nodes``."""
    cdef Py_ssize_t rows = u.shape[0], start = 0, count, r, left, half, widest = 1
    cdef Py_ssize_t segments = nodes.shape[0] - 1, b, k = 1
    cdef Py_ssize_t first[BATCH]
    cdef Py_ssize_t guide[BUCKETS]
    check(nodes.shape[0], rows, rows)
    cdef double origin = nodes[0], rate = BUCKETS / (nodes[segments] - origin)
    result = np.empty(rows)
    cdef double[::1] out = result
    with nogil:
        # A bucket's values lie in the widest run of segments from its guide.
        for b in range(BUCKETS):
            guide[b] = k - 1
            while k < segments and bucket(nodes[k], origin, rate) <= b:
                k += 1
            widest = max(widest, k - guide[b])
        while start < rows:
            count = min(<Py_ssize_t> BATCH, rows - start)
            for r in range(count):
                first[r] = min(
                    guide[bucket(u[start + r], origin, rate)], segments - widest
                )
            # Bisect a batch in step, so that no row waits for its own last load.
            left = widest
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
    cdef int first[BATCH]
    cdef double share[BATCH]
    cdef const double *values
    cdef double *row
    check(nodes, rows, rows)
    result = np.empty((table.shape[0], rows))
    cdef double[:, ::1] out = result
    with nogil:
        while start < rows:
            count = split(&positions[start], rows - start, nodes, first, share)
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
    cdef Py_ssize_t rows = positions.shape[0], start = 0, count, r
    cdef int first[BATCH]
    cdef double share[BATCH]
    cdef double value, part
    cdef double *cell
    check(nodes, rows, values.shape[0])
    # A segment's two sums lie together, so that no store overlaps the next row's load.
    sums = np.zeros((nodes, 2))
    cdef double[:, ::1] out = sums
    with nogil:
        while start < rows:
            count = split(&positions[start], rows - start, nodes, first, share)
            for r in range(count):
                value, part, cell = values[start + r], share[r], &out[first[r], 0]
                cell[0], cell[1] = cell[0] + value, cell[1] + part * value
            start += count
    return sums[:, 0] - sums[:, 1] + np.roll(sums[:, 1], 1)


def node_products(const double[::1] a, Py_ssize_t nodes_a, const double[::1] b,
                  Py_ssize_t nodes_b, const double[::1] values):
    """Each row's value, shared between its four pairs of nodes in two variables."""
    cdef Py_ssize_t rows = values.shape[0], start = 0, count
    cdef int first_a[BATCH]
    cdef int first_b[BATCH]
    cdef double share_a[BATCH]
    cdef double share_b[BATCH]
    check(nodes_a, a.shape[0], rows)
    check(nodes_b, b.shape[0], rows)
    sums = np.zeros((nodes_a, nodes_b, 2))
    cdef double[:, :, ::1] out = sums
    with nogil:
        while start < rows:
            count = split(&a[start], rows - start, nodes_a, first_a, share_a)
            split(&b[start], count, nodes_b, first_b, share_b)
            add_to_corners(first_a, share_a, first_b, share_b, &values[start], count,
                           nodes_b, &out[0, 0, 0])
            start += count
    return sums[..., 0] + np.roll(sums[..., 1], 1, axis=0)


def interpolate_pair(const double[::1] a, const double[::1] b,
                     const double[:, ::1] table):
    """One function of two variables, from its ``table`` at their pairs of nodes."""
    cdef Py_ssize_t rows = a.shape[0], nodes = table.shape[1], start = 0, count, r
    cdef int first_a[BATCH]
    cdef int first_b[BATCH]
    cdef double share_a[BATCH]
    cdef double share_b[BATCH]
    cdef double low, high
    cdef const double *cell
    check(table.shape[0], rows, rows)
    check(nodes, b.shape[0], rows)
    result = np.empty(rows)
    cdef double[::1] out = result
    with nogil:
        while start < rows:
            count = split(&a[start], rows - start, table.shape[0], first_a, share_a)
            split(&b[start], count, nodes, first_b, share_b)
            for r in range(count):
                cell = &table[first_a[r], first_b[r]]
                low = cell[0] + share_b[r] * (cell[1] - cell[0])
                high = cell[nodes] + share_b[r] * (cell[nodes + 1] - cell[nodes])
                out[start + r] = low + share_a[r] * (high - low)
            start += count
    return result


def multiply_picked(const double[:, ::1] a, const Py_ssize_t[:] picks_a,
                    const double[:, ::1] b, const Py_ssize_t[:] picks_b,
                    double[:, ::1] out):
    """``out[:] = a[picks_a] * b[picks_b]``, with nothing gathered first."""
    cdef Py_ssize_t rows = out.shape[1], c, r
    cdef const double *first
    cdef const double *second
    cdef double *row
    if not a.shape[1] == b.shape[1] == rows or not (
        picks_a.shape[0] == picks_b.shape[0] == out.shape[0]
    ):
        raise ValueError("The functions, their picks and the output differ in size.")
    for c in range(out.shape[0]):
        if not (0 <= picks_a[c] < a.shape[0] and 0 <= picks_b[c] < b.shape[0]):
            raise IndexError("A pick is not among the functions.")
    with nogil:
        for c in range(out.shape[0] if rows else 0):
            first, second, row = &a[picks_a[c], 0], &b[picks_b[c], 0], &out[c, 0]
            for r in range(rows):
                row[r] = first[r] * second[r]


def shift_and_scale(double[:, ::1] columns, const double[::1] shifts,
                    const double[::1] scales):
    """``(columns - shifts[:, None]) * scales``, in place and in one pass."""
    cdef Py_ssize_t rows = columns.shape[1], c, r
    cdef double shift
    cdef double *row
    if shifts.shape[0] != columns.shape[0] or scales.shape[0] != rows:
        raise ValueError("The columns, shifts and scales differ in size.")
    with nogil:
        for c in range(columns.shape[0] if rows else 0):
            row, shift = &columns[c, 0], shifts[c]
            for r in range(rows):
                row[r] = (row[r] - shift) * scales[r]
