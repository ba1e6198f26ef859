"""Sparse products, and the sparse columns of M = L D L'. Ctrl-C stops each loop.

A matrix is held by lines: line j has ``values`` at ``places``, from ``starts[j]`` to
``starts[j + 1]``. Those of L are its first columns, without the unit diagonal.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

cdef enum:
    SIGNAL_INTERVAL = 20000000  # multiplications between looks for Ctrl-C


cdef inline int spend(Py_ssize_t* work, Py_ssize_t operations) except -1 nogil:
    work[0] += operations
    if work[0] > SIGNAL_INTERVAL:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


def scatter(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] places,
            const double[::1] values, const double[:, ::1] source,
            double[:, ::1] target, double sign):
    """Add multiples of each source row to the target's rows, from the first line on."""
    cdef Py_ssize_t j, a, c, row, width = source.shape[1], work = 0
    cdef double value
    with nogil:
        for j in range(starts.shape[0] - 1):
            for a in range(starts[j], starts[j + 1]):
                row, value = places[a], sign * values[a]
                for c in range(width):
                    target[row, c] += value * source[j, c]
            spend(&work, (starts[j + 1] - starts[j]) * width)


def gather(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] places,
           const double[::1] values, const double[:, ::1] source,
           double[:, ::1] target, double sign):
    """The transpose of `scatter`, from the last line back."""
    cdef Py_ssize_t j, a, c, row, width = source.shape[1], work = 0
    cdef double value
    with nogil:
        for j in range(starts.shape[0] - 2, -1, -1):
            for a in range(starts[j], starts[j + 1]):
                row, value = places[a], sign * values[a]
                for c in range(width):
                    target[j, c] += value * source[row, c]
            spend(&work, (starts[j + 1] - starts[j]) * width)


def elimination_tree(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] places,
                     double most):
    """Each column's parent, and its entries in L. It gives up past ``most`` in all."""
    cdef Py_ssize_t size = starts.shape[0] - 1, k, a, i, total = 0
    found = np.zeros((3, size), dtype=np.intp)
    cdef Py_ssize_t[::1] parents = found[0], counts = found[1], seen = found[2]
    with nogil:
        for k in range(size):
            seen[k] = k
            for a in range(starts[k], starts[k + 1]):
                i = places[a]
                while i < k and seen[i] != k:
                    if not counts[i]:
                        parents[i] = k
                    counts[i] += 1
                    total += 1
                    seen[i] = k
                    i = parents[i]
            if total > most:
                break
    return found[0], found[1]


def eliminate(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] places,
              const double[::1] values, const Py_ssize_t[::1] parents,
              const Py_ssize_t[::1] counts):
    """L and D for the columns that have ``counts``, a row at a time (up-looking).

    With them comes the lower triangle of the others' Schur complement.
    """
    cdef Py_ssize_t size = parents.shape[0], head = counts.shape[0]
    cdef Py_ssize_t k, a, b, i, top, depth, work = 0
    cdef double entry
    edges = np.append(0, np.cumsum(counts)).astype(np.intp)
    lower = edges, np.empty(edges[head], dtype=np.intp), np.empty(edges[head])
    found = lower, np.empty(head), np.zeros((size - head, size - head))
    cdef Py_ssize_t[::1] firsts = edges, ends = edges.copy(), rows = lower[1]
    cdef Py_ssize_t[::1] seen = np.full(size, -1, dtype=np.intp)
    cdef Py_ssize_t[::1] stack = np.empty(size, dtype=np.intp)
    cdef double[::1] factor = lower[2], pivots = found[1], line = np.zeros(size)
    cdef double[:, ::1] rest = found[2]
    with nogil:
        for k in range(size):
            top = size  # From here the stack has row k's columns, children first.
            for a in range(starts[k], starts[k + 1]):
                i, depth = places[a], 0
                if i <= k:
                    line[i] += values[a]
                while i < min(k, head) and seen[i] != k:
                    stack[depth], seen[i] = i, k
                    i, depth = parents[i], depth + 1
                while depth:
                    top, depth = top - 1, depth - 1
                    stack[top] = stack[depth]
            for a in range(top, size):
                i = stack[a]
                entry, line[i] = line[i], 0
                rows[ends[i]], factor[ends[i]] = k, entry / pivots[i]
                ends[i] += 1
                for b in range(firsts[i], ends[i]):
                    line[rows[b]] -= factor[b] * entry
                spend(&work, ends[i] - firsts[i])
            if k < head:  # M is at least the identity, but for rounding.
                pivots[k], line[k] = max(line[k], 1.0), 0
            for i in range(head, k + 1):
                rest[k - head, i - head], line[i] = line[i], 0
    return found


def selected_inverse(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] rows,
                     const double[::1] factor, const double[::1] pivots,
                     const double[:, ::1] rest):
    """The diagonal of M's inverse, and its entries where L has one.

    Takahashi's recursion runs back from ``rest``, the inverse in the other columns.
    """
    cdef Py_ssize_t head = pivots.shape[0], j, a, b, k, other, work = 0
    cdef double entry
    found = np.append(1 / np.asarray(pivots), np.diagonal(rest)), np.zeros(len(factor))
    cdef double[::1] diagonal = found[0], inverse = found[1]
    # Where each row stands in the current column, or -1.
    cdef Py_ssize_t[::1] places = np.full(len(diagonal), -1, dtype=np.intp)
    with nogil:
        for j in range(head - 1, -1, -1):
            for a in range(starts[j], starts[j + 1]):
                places[rows[a]] = a
            for a in range(starts[j], starts[j + 1]):
                k = rows[a]
                inverse[a] -= factor[a] * diagonal[k]
                if k < head:
                    for b in range(starts[k], starts[k + 1]):
                        other = places[rows[b]]
                        if other >= 0:
                            inverse[other] -= factor[a] * inverse[b]
                            inverse[a] -= factor[other] * inverse[b]
                    spend(&work, starts[k + 1] - starts[k])
                else:
                    for other in range(a + 1, starts[j + 1]):
                        entry = rest[rows[other] - head, k - head]
                        inverse[other] -= factor[a] * entry
                        inverse[a] -= factor[other] * entry
                    spend(&work, starts[j + 1] - a)
            for a in range(starts[j], starts[j + 1]):
                diagonal[j] -= factor[a] * inverse[a]
                places[rows[a]] = -1
    return found
