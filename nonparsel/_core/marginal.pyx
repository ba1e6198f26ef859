"""Nadaraya-Watson fits of a response on many columns, each in O(n).

Columns are the rows of a C-ordered array, with NaN where a value is missing.
"""

import numpy as np

from scipy.linalg.cython_blas cimport dgemm


cdef extern from "marginal.h" nogil:
    void fourier_basis(
        const double* u, Py_ssize_t n, double frequency, Py_ssize_t harmonics,
        double* twice, double* basis, Py_ssize_t stride,
    )
    void add_fit(
        const double* u, const double* y, const double* w, Py_ssize_t n,
        const double* root, Py_ssize_t rank, Py_ssize_t root_stride,
        const double* plain, const double* smoothed, Py_ssize_t stride,
        double* work, double* totals,
    )


# Rows taken at a time, so that the basis stays in cache.
cdef enum:
    CHUNK = 512


def basis_at(const double[::1] u, double frequency, Py_ssize_t harmonics):
    """The Fourier basis that ``marginal_fits`` uses, a row for each function."""
    cdef Py_ssize_t n = u.shape[0]
    if harmonics < 1 or n < 1:
        raise ValueError("the basis is empty")
    result = np.empty((2 * harmonics + 1, n))
    cdef double[:, ::1] basis = result
    cdef double[::1] twice = np.empty(n)
    fourier_basis(&u[0], n, frequency, harmonics, &twice[0], &basis[0, 0], n)
    return result


cdef class _Smoother:
    """The responses, the kernel and the scratch that a block of columns shares."""

    cdef const double[:, ::1] y, w
    cdef const double[:, :, ::1] root
    cdef const double[::1] spectrum
    cdef double[:, ::1] loads, basis, moments, smoothed, by_level
    cdef double[::1] plain, work
    cdef double frequency
    cdef int n, chunks, terms, sums

    def __init__(self, y, w, root, spectrum, double frequency, Py_ssize_t levels):
        self.y, self.w, self.root = y, w, root
        self.spectrum, self.frequency = spectrum, frequency
        self.n, self.terms = y.shape[1], len(spectrum)
        self.chunks = (self.n + CHUNK - 1) // CHUNK
        self.sums = 2 * root.shape[0] * root.shape[1]
        loads = np.empty((root.shape[0], root.shape[1], 2, self.n))
        np.multiply(root, w[:, None], out=loads[:, :, 0])
        np.multiply(loads[:, :, 0], y[:, None], out=loads[:, :, 1])
        self.loads = loads.reshape(self.sums, self.n)
        self.basis = _aligned(self.terms)
        self.smoothed = _aligned(self.sums)
        self.work = _aligned(4).ravel()
        self.moments = np.empty((self.sums, self.terms))
        self.by_level = np.empty((self.sums, levels))
        self.plain = np.empty(self.sums)

    cdef void expand(self, const double* u, int rows) noexcept nogil:
        fourier_basis(
            u, rows, self.frequency, self.terms // 2, &self.work[0],
            &self.basis[0, 0], self.basis.shape[1],
        )

    cdef void numeric(self, const double* u, double* totals) noexcept nogil:
        cdef int chunk, rows, start, s, k, stride = self.basis.shape[1]
        cdef double one = 1.0, zero = 0.0
        for chunk in range(self.chunks):
            start = chunk * CHUNK
            rows = min(<int>CHUNK, self.n - start)
            self.expand(u + start, rows)
            dgemm(
                "T", "N", &self.terms, &self.sums, &rows, &one, &self.basis[0, 0],
                &stride, &self.loads[0, start], &self.n, &one if start else &zero,
                &self.moments[0, 0], &self.terms,
            )
        for s in range(self.sums):
            self.plain[s] = self.moments[s, 0]
            for k in range(self.terms):
                self.moments[s, k] *= self.spectrum[k]
        for chunk in range(self.chunks):
            start = chunk * CHUNK
            rows = min(<int>CHUNK, self.n - start)
            if self.chunks > 1:
                self.expand(u + start, rows)
            dgemm(
                "N", "N", &rows, &self.sums, &self.terms, &one, &self.basis[0, 0],
                &stride, &self.moments[0, 0], &self.terms, &zero,
                &self.smoothed[0, 0], &stride,
            )
            self.score(u, start, rows, totals)

    cdef void factor(self, const double* u, int levels, double* totals) noexcept nogil:
        cdef int chunk, rows, start, s, i
        for s in range(self.sums):
            for i in range(levels):
                self.by_level[s, i] = 0.0
            for i in range(self.n):
                if 0 <= u[i] < levels:
                    self.by_level[s, <int>u[i]] += self.loads[s, i]
            self.plain[s] = 0.0
            for i in range(levels):
                self.plain[s] += self.by_level[s, i]
        for chunk in range(self.chunks):
            start = chunk * CHUNK
            rows = min(<int>CHUNK, self.n - start)
            for s in range(self.sums):
                for i in range(rows):
                    self.smoothed[s, i] = (
                        self.by_level[s, <int>u[start + i]]
                        if 0 <= u[start + i] < levels else 0.0
                    )
            self.score(u, start, rows, totals)

    cdef void score(
        self, const double* u, int start, int rows, double* totals
    ) noexcept nogil:
        cdef Py_ssize_t r, rank = self.root.shape[1]
        for r in range(self.y.shape[0]):
            add_fit(
                u + start, &self.y[r, start], &self.w[r, start], rows,
                &self.root[r, 0, start], rank, self.n, &self.plain[2 * rank * r],
                &self.smoothed[2 * rank * r, 0], self.smoothed.shape[1],
                &self.work[0], totals + 4 * r,
            )


cdef _aligned(Py_ssize_t rows):
    """Rows of a chunk that start on cache lines, and not all in one cache set."""
    cdef Py_ssize_t stride = CHUNK + 8
    memory = np.empty(rows * stride + 8)
    cdef double[::1] view = memory
    cdef Py_ssize_t skip = (64 - <size_t>&view[0] % 64) // 8
    return memory[skip : skip + rows * stride].reshape(rows, stride)


def marginal_fits(
    const double[:, ::1] unit, const Py_ssize_t[::1] levels, y, w, root,
    spectrum, double frequency,
):
    """Smooth each response on each column, over the rows that the column has.

    ``unit`` holds values in [0, 1], or codes below ``levels`` where that is positive.
    ``y`` and ``w`` are (responses, n). Response r is also smoothed by the kernel
    ``root[r].T @ root[r]``, whose diagonal is 1. The column's kernel is
    ``basis.T @ diag(spectrum) @ basis``, or equality for a factor.

    Returns (columns, responses, 4): the residual sum of squares and the smoother's
    trace without the column, then with it.
    """
    cdef Py_ssize_t j, width = unit.shape[0]
    if not (
        y.shape == w.shape == (root.shape[0], root.shape[2])
        and y.shape[1] == unit.shape[1]
        and levels.shape[0] == width
        and root.size
        and len(spectrum) >= 3
        and len(spectrum) % 2
    ):
        raise ValueError("the arrays' shapes do not agree")
    cdef _Smoother smoother = _Smoother(
        y, w, root, spectrum, frequency, np.max(levels, initial=1)
    )
    result = np.zeros((width, y.shape[0], 4))
    cdef double[:, :, ::1] totals = result
    with nogil:
        for j in range(width):
            if levels[j] > 0:
                smoother.factor(&unit[j, 0], levels[j], &totals[j, 0, 0])
            else:
                smoother.numeric(&unit[j, 0], &totals[j, 0, 0])
    return result
