"""Nadaraya-Watson fits of a response on many binned columns, given one more."""

import numpy as np

cimport cython
from scipy.linalg.cython_blas cimport dgemm

from .dense cimport clear, reserve


@cython.final
cdef class BinnedFit:
    """Scratch for one column at a time.

    A table has the ``depth`` bins given, by the column's ``count``. Each given bin has
    a row of weights and then a row of weighted responses.
    """

    cdef list memory
    cdef const double[:, ::1] kernel, given_kernel
    cdef int count, depth
    cdef Py_ssize_t n
    cdef Py_ssize_t* offsets  # of each row's given bin in `cells`
    cdef double* loads  # each row's weight and weighted response
    cdef double* squares  # each row's weighted square
    cdef double* cells  # like `loads`, by pairs of bins, with one for missing values
    cdef double* sums
    cdef double* along_given
    cdef double* along_both
    cdef double all_squares

    def __init__(self, kernel, given_kernel, Py_ssize_t n):
        self.kernel, self.given_kernel, self.n = kernel, given_kernel, n
        self.count, self.depth = len(kernel), len(given_kernel)
        self.memory = memory = []
        cdef Py_ssize_t size = 2 * self.depth * (self.count + 1)
        self.offsets = <Py_ssize_t*> reserve(memory, n)
        self.loads = <double*> reserve(memory, 2 * n)
        self.squares = <double*> reserve(memory, n)
        self.cells = <double*> reserve(memory, size)
        self.sums = <double*> reserve(memory, size)
        self.along_given = <double*> reserve(memory, size)
        self.along_both = <double*> reserve(memory, size)

    cdef void arrange(
        self, const Py_ssize_t* given, const double* y, const double* w,
        const Py_ssize_t* order,
    ) noexcept nogil:
        """Set the rows of the response against those of the columns, in this order."""
        cdef Py_ssize_t i, row
        self.all_squares = 0
        for i in range(self.n):
            row = order[i]
            self.offsets[i] = 2 * given[row] * (self.count + 1)
            self.loads[2 * i], self.loads[2 * i + 1] = w[row], w[row] * y[row]
            self.squares[i] = w[row] * y[row] * y[row]
            self.all_squares += self.squares[i]

    cdef Py_ssize_t tabulate(self, const unsigned char* codes) noexcept nogil:
        """Fill ``sums``, and return the number of rows that the column has."""
        cdef Py_ssize_t i, a, b, present = 0, count = self.count
        cdef double* cell
        cdef double weight, load
        clear(self.cells, 2 * self.depth * (count + 1))
        for i in range(self.n):
            cell = self.cells + self.offsets[i] + 2 * min(<Py_ssize_t> codes[i], count)
            present += codes[i] < count
            weight, load = self.loads[2 * i], self.loads[2 * i + 1]
            cell[0] += weight
            cell[1] += load
        for a in range(self.depth):
            cell = self.cells + 2 * a * (count + 1)
            for b in range(count):
                self.sums[2 * a * count + b] = cell[2 * b]
                self.sums[(2 * a + 1) * count + b] = cell[2 * b + 1]
        return present

    cdef Py_ssize_t fit(
        self, const unsigned char* codes, bint numeric, double* out
    ) noexcept nogil:
        """Write the column's four figures, and return the number of its rows."""
        cdef Py_ssize_t i, a, b, at, present = self.tabulate(codes)
        cdef int count = self.count, depth = self.depth
        cdef int width = 2 * count, height = 2 * depth
        cdef double one = 1.0, zero = 0.0, squares = self.all_squares
        cdef double weight, load, mass, total
        cdef double* smooth = self.along_given
        if present < self.n:
            squares = 0
            for i in range(self.n):
                squares += self.squares[i] * (codes[i] < count)
        dgemm(
            "N", "N", &width, &depth, &depth, &one, self.sums, &width,
            <double*> &self.given_kernel[0, 0], &depth, &zero, self.along_given, &width,
        )
        if numeric:
            smooth = self.along_both
            dgemm(
                "N", "N", &count, &height, &count, &one, <double*> &self.kernel[0, 0],
                &count, self.along_given, &count, &zero, smooth, &count,
            )
        out[0], out[1], out[2], out[3] = squares, 0, squares, 0
        for a in range(depth):
            weight = load = mass = total = 0
            for b in range(count):
                at = a * width + b
                weight += self.sums[at]
                load += self.sums[at + count]
                mass += self.along_given[at]
                total += self.along_given[at + count]
                score(
                    self.sums[at], self.sums[at + count], smooth[at], smooth[at + count],
                    out + 2,
                )
            score(weight, load, mass, total, out)
        return present


cdef inline void score(
    double weight, double load, double mass, double total, double* out
) noexcept nogil:
    """Add a bin's part to the residual sum of squares and the trace.

    ``weight`` and ``load`` are its own sums, and ``mass`` and ``total`` the kernel's.
    """
    cdef double inverse, fitted
    if weight > 0:
        inverse = 1 / mass
        fitted = total * inverse
        out[0] -= fitted * (2 * load - fitted * weight)
        out[1] += weight * inverse


def binned_fits(
    const unsigned char[:, ::1] codes, const Py_ssize_t[::1] levels, kernel,
    const Py_ssize_t[::1] given, given_kernel, const double[::1] y, const double[::1] w,
    const Py_ssize_t[:, ::1] orders,
):
    """Fit each column under each order of the response; the stub describes them."""
    cdef Py_ssize_t j, k, width = codes.shape[0], n = codes.shape[1]
    if not (
        n == given.shape[0] == y.shape[0] == w.shape[0] == orders.shape[1] > 0
        and width == levels.shape[0]
        and kernel.shape[0] == kernel.shape[1] > 0
        and 0 <= np.min(given) <= np.max(given) < len(given_kernel) == given_kernel.shape[1]
        and 0 <= np.min(orders) <= np.max(orders) < n
    ):
        raise ValueError("the arrays' shapes do not agree")
    cdef BinnedFit scratch = BinnedFit(kernel, given_kernel, n)
    outputs = np.empty((orders.shape[0], width, 4)), np.empty(width, dtype=np.intp)
    cdef double[:, :, ::1] fits = outputs[0]
    cdef Py_ssize_t[::1] rows = outputs[1]
    with nogil:
        for k in range(orders.shape[0]):
            scratch.arrange(&given[0], &y[0], &w[0], &orders[k, 0])
            for j in range(width):
                rows[j] = scratch.fit(&codes[j, 0], levels[j] == 0, &fits[k, j, 0])
    return outputs
