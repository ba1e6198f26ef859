"""Sort and rank many short columns.

Columns are the rows of a C-ordered array, with NaN where a value is missing.
"""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport uint32_t


cdef extern from "ranks.h" nogil:
    void pack_keys(const double* x, Py_ssize_t n, int bits, uint32_t* keys)
    Py_ssize_t unpack_keys(
        const uint32_t* keys, Py_ssize_t n, int bits, Py_ssize_t* order
    )


def sort_columns(const double[:, ::1] values):
    """Each column's argsort, and whether the column is known to be whole and untied.

    32-bit integers are sorted several times faster than doubles are argsorted. So a
    key holds a rounded value above the row's number, and the few rows that rounding
    leaves level are then put right by their exact values.
    """
    cdef Py_ssize_t width = values.shape[0], n = values.shape[1], j
    if not 1 < n <= 1 << 14:
        return np.argsort(values, axis=1), np.zeros(width, dtype=bool)
    cdef int bits = int(n - 1).bit_length()
    packed = np.empty((width, n), dtype=np.uint32)
    result, states = np.empty((width, n), dtype=np.intp), np.empty(width, dtype=np.int8)
    cdef uint32_t[:, ::1] keys = packed
    cdef Py_ssize_t[:, ::1] order = result
    cdef signed char[::1] state = states
    cdef uint32_t[::1] spare = np.empty(n, dtype=np.uint32)
    cdef double last
    with nogil:
        for j in range(width):
            pack_keys(&values[j, 0], n, bits, &keys[j, 0])
    if n <= NETWORK:
        packed.sort(axis=1)
    with nogil:
        for j in range(width):
            if n > NETWORK:
                _radix_sort(&keys[j, 0], &spare[0], n, bits)
            state[j] = UNTIED
            if unpack_keys(&keys[j, 0], n, bits, &order[j, 0]):
                state[j] = _settle(&values[j, 0], &keys[j, 0], n, bits, &order[j, 0])
            last = values[j, order[j, n - 1]]
            if last != last and state[j] == UNTIED:
                state[j] = TIED
    crowded = states == CROWDED
    if crowded.any():
        result[crowded] = np.argsort(np.asarray(values)[crowded], axis=1)
    return result, states == UNTIED


cdef enum:
    UNTIED, TIED, CROWDED

# NumPy sorts up to NETWORK keys in vector registers; beyond that, counting is faster.
cdef enum:
    NETWORK = 512
    DIGIT = 11


cdef void _radix_sort(
    uint32_t* keys, uint32_t* spare, Py_ssize_t n, int bits
) noexcept nogil:
    """Sort by the bits above the row's number, of which there are at most 2 DIGIT."""
    cdef uint32_t low[1 << DIGIT]
    cdef uint32_t high[1 << DIGIT]
    cdef uint32_t mask = (1 << DIGIT) - 1, low_total = 0, high_total = 0, digit
    cdef Py_ssize_t i
    for i in range(1 << DIGIT):
        low[i] = high[i] = 0
    for i in range(n):
        low[keys[i] >> bits & mask] += 1
        high[keys[i] >> bits >> DIGIT] += 1
    for i in range(1 << DIGIT):
        low[i], low_total = low_total, low_total + low[i]
        high[i], high_total = high_total, high_total + high[i]
    for i in range(n):
        digit = keys[i] >> bits & mask
        spare[low[digit]] = keys[i]
        low[digit] += 1
    for i in range(n):
        digit = spare[i] >> bits >> DIGIT
        keys[high[digit]] = spare[i]
        high[digit] += 1


cdef signed char _settle(
    const double* x, const uint32_t* keys, Py_ssize_t n, int bits, Py_ssize_t* order
) noexcept nogil:
    """Insertion sort among level keys, given up once it stops being cheap."""
    cdef Py_ssize_t i, k, row, moves = 0
    cdef signed char state = UNTIED
    for i in range(1, n):
        if (keys[i] ^ keys[i - 1]) >> bits:
            continue
        row, k = order[i], i
        while k and x[order[k - 1]] > x[row]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = row
        if k and x[order[k - 1]] == x[row]:
            state = TIED
        moves += i - k
        if moves > 8 * n:
            return CROWDED
    return state


def unit_ranks(const double[:, ::1] values, const Py_ssize_t[:, ::1] order):
    """Mid-ranks of each column, stretched to [0, 1].

    ``order`` sorts each column, missing values last. A constant column gives zeros.
    """
    cdef Py_ssize_t width = values.shape[0], n = values.shape[1]
    if order.shape[0] != width or order.shape[1] != n:
        raise ValueError("values and order differ in shape")
    ranks = np.empty((width, n))
    cdef double[:, ::1] unit = ranks
    cdef Py_ssize_t j, i, m, start, stop, low, high
    cdef double value, step
    with nogil:
        for j in range(width):
            m = n
            while m and values[j, order[j, m - 1]] != values[j, order[j, m - 1]]:
                m -= 1
                unit[j, order[j, m]] = NAN
            if m == 0:
                continue
            low, high = 0, m - 1
            while low + 1 < m and values[j, order[j, low + 1]] == values[j, order[j, 0]]:
                low += 1
            while high and values[j, order[j, high - 1]] == values[j, order[j, m - 1]]:
                high -= 1
            # Twice the mid-rank runs from low to high + m - 1.
            step = 1.0 / (high + m - 1 - low) if high else 0.0
            start = 0
            while start < m:
                value = values[j, order[j, start]]
                stop = start + 1
                while stop < m and values[j, order[j, stop]] == value:
                    stop += 1
                for i in range(start, stop):
                    unit[j, order[j, i]] = (start + stop - 1 - low) * step
                start = stop
    return ranks
