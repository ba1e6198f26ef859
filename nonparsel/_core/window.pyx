"""Local constant and local linear fits, and their derivatives in the bandwidths.

Equation numbers are those of Lafferty and Wasserman (2008).
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

cdef extern from "window.h" nogil:
    ctypedef const double* Row
    void window_offset(Py_ssize_t, Row, double, double, double*, double*)
    void window_distance(Py_ssize_t, const Row*, Py_ssize_t, double*)
    void window_gaussian(Py_ssize_t, Row, double*)
    void window_epanechnikov(Py_ssize_t, double, double*, double*)
    void window_product(Py_ssize_t, double, Row, Row, double*)
    double window_dot(Py_ssize_t, Row, Row)
    void window_cross(
        Py_ssize_t, Row, const Row*, Py_ssize_t, const Row*, Py_ssize_t, int, double*
    )
    void window_plane(Py_ssize_t, double, Row, const Row*, Py_ssize_t, double*)
    double window_change(Py_ssize_t, Row, Row, Row, double*)

# Both are shares of a column's second moment about the point. A column with less
# variance than FLAT gets no slope; RIDGE settles collinear ones whatever their order.
cdef double FLAT = 1e-9
cdef double RIDGE = 1e-11
# A derivative that is this small a share of its parts, in squares, is rounding.
cdef double CANCELLED = 1e-12


cdef class LocalFit:
    """The scratch space of one thread, holding the fit at one point at a time."""

    cdef:
        Py_ssize_t n, padded, width, slopes, variables, responses
        bint epanechnikov, empty
        const double[:, ::1] columns
        const Py_ssize_t[::1] starts, groups
        const double[::1] lifts, roots
        double[::1] sums
        double[:, ::1] rows, small
        double* ones
        double* prior
        double* log_prior
        double* spread  # of each response: 1 / sqrt(row weight)
        double* w  # kernel weights, summing to 1
        double* g  # the effective kernel (3.4)
        double* work
        double* change
        double* moments  # lower triangle of X'WX, then its Cholesky factor
        double* crossed
        double* solution
        Row* design  # 1, then the offsets from the point
        Row* scores  # h^3 L_j (3.14), for each variable wanted
        Row* y  # the responses; derivatives are of the first
        double kept  # the share of the linear correction that the estimate keeps
        double correction  # the squared size of that correction

    def __cinit__(self, columns, starts, y, weights, int degree, bint epanechnikov):
        self.columns, self.starts, self.epanechnikov = columns, starts, epanechnikov
        self.width, self.n = columns.shape
        self.variables, self.responses = len(starts) - 1, len(y)
        self.slopes = self.width if degree else 0
        # Rows are aligned, and padded with weightless entries, so loops have no tail.
        self.padded = (self.n + 31) // 32 * 32
        cdef Py_ssize_t stride = self.padded + 8
        cdef Py_ssize_t k, count = 8 + self.width + self.variables + self.responses
        flat = np.zeros(count * stride + 8)
        rows = flat[-flat.ctypes.data % 64 // 8 :][: count * stride].reshape(count, -1)
        present = weights > 0
        rows[0], rows[3] = 1.0, -np.inf
        rows[-len(y) :, : self.n], rows[2, : self.n] = y, weights
        np.log(weights, out=rows[3, : self.n], where=present)
        np.divide(1.0, np.sqrt(weights), out=rows[4, : self.n], where=present)
        self.rows = rows
        self.ones, self.change = &self.rows[0, 0], &self.rows[1, 0]
        self.prior, self.log_prior = &self.rows[2, 0], &self.rows[3, 0]
        self.spread, self.w = &self.rows[4, 0], &self.rows[5, 0]
        self.g, self.work = &self.rows[6, 0], &self.rows[7, 0]
        self.small = np.zeros((2 * self.slopes + self.variables + 3, self.slopes + 1))
        self.solution, self.moments = &self.small[0, 0], &self.small[1, 0]
        self.crossed = &self.small[self.slopes + 2, 0]
        self.design = <Row*>calloc(count, sizeof(Row))
        if self.design == NULL:
            raise MemoryError
        self.scores = self.design + 1 + self.width
        self.y = self.scores + self.variables
        for k in range(self.responses):
            self.y[k] = &self.rows[count - self.responses + k, 0]
        self.design[0] = self.ones
        for k in range(self.width):
            self.design[1 + k] = &self.rows[8 + k, 0]

    def __dealloc__(self):
        free(self.design)

    cdef double* distance(self, Py_ssize_t j) noexcept nogil:
        cdef double* out = &self.rows[8 + self.width + j, 0]
        cdef Py_ssize_t first = self.starts[j]
        window_distance(
            self.padded, self.design + 1 + first, self.starts[j + 1] - first, out
        )
        return out

    cdef void leave_out(self, Py_ssize_t row, double* out, double value) noexcept nogil:
        """Give this value to the row, or to all the rows of its group."""
        cdef Py_ssize_t i
        out[row] = value
        for i in range(self.groups.shape[0]):
            if self.groups[i] == self.groups[row]:
                out[i] = value

    cdef void correlate(self) noexcept nogil:
        """Multiply self.change by the root of the responses' correlation matrix."""
        cdef Py_ssize_t i
        self.sums[:] = 0.0
        for i in range(self.n):
            self.sums[self.groups[i]] += self.roots[i] * self.change[i]
        for i in range(self.n):
            self.change[i] += (
                self.roots[i] * self.lifts[self.groups[i]] * self.sums[self.groups[i]]
            )

    cdef void weigh(self, Row point, Row h, Py_ssize_t skip) noexcept nogil:
        """The product kernel (3.13); Gaussian where Epanechnikov's holds no row."""
        cdef Py_ssize_t j, k, n = self.padded
        memcpy(self.work, self.log_prior, n * sizeof(double))
        for j in range(self.variables):
            for k in range(self.starts[j], self.starts[j + 1]):
                window_offset(
                    self.n, &self.columns[k, 0], point[k], 0.5 / (h[j] * h[j]),
                    &self.rows[8 + k, 0], self.work,
                )
        self.empty = False
        if self.epanechnikov:
            memcpy(self.w, self.prior, n * sizeof(double))
            if skip >= 0:
                self.leave_out(skip, self.w, 0.0)
            for j in range(self.variables):
                window_epanechnikov(n, h[j], self.distance(j), self.w)
            self.empty = window_dot(n, self.w, self.ones) < 1e-280
        if self.empty or not self.epanechnikov:
            if skip >= 0:
                self.leave_out(skip, self.work, -INFINITY)
            window_gaussian(n, self.work, self.w)
        window_product(
            n, 1.0 / window_dot(n, self.w, self.ones), self.w, self.ones, self.w
        )

    cdef void factorise(self) noexcept nogil:
        """Cholesky factor of X'WX, with reciprocal pivots; 0 marks a flat column."""
        cdef Py_ssize_t i, j, k, m = self.slopes + 1
        cdef double* a = self.moments
        cdef double* column = self.solution
        cdef double second, pivot
        window_cross(self.padded, self.w, self.design, m, self.design, m, True, a)
        for j in range(1, m):
            self.crossed[j] = a[j * m + j]
            if a[j * m + j] - a[j * m] * a[j * m] <= FLAT * a[j * m + j] + 1e-200:
                self.crossed[j] = 0.0
        for j in range(m):
            if j == 0:
                pivot = 1.0 / sqrt(a[0])
            elif self.crossed[j] == 0.0:
                pivot = 0.0
            else:
                second = RIDGE * self.crossed[j]
                pivot = 1.0 / sqrt(max(a[j * m + j], 0.0) + second)
            a[j * m + j] = pivot
            for i in range(j + 1, m):
                a[i * m + j] *= pivot
                column[i] = a[i * m + j]
                for k in range(j + 1, i + 1):
                    a[i * m + k] -= column[i] * column[k]

    cdef void solve_plane(self, double* b, double* out) noexcept nogil:
        """Write X inverse(X'WX) b to out, using b as scratch."""
        cdef Py_ssize_t i, k, m = self.slopes + 1
        cdef double* a = self.moments
        cdef double value
        for i in range(m):
            value = b[i] = b[i] * a[i * m + i]
            for k in range(i + 1, m):
                b[k] -= a[k * m + i] * value
        for i in range(m - 1, -1, -1):
            value = b[i] = b[i] * a[i * m + i]
            for k in range(i):
                b[k] -= a[i * m + k] * value
        window_plane(self.padded, b[0], b + 1, self.design + 1, self.slopes, out)

    cdef void fit(self, double limit) noexcept nogil:
        """The effective kernel g, and how much of g - w the limit lets through."""
        cdef Py_ssize_t n = self.padded
        self.kept = 1.0
        if self.slopes == 0:
            self.moments[0] = 1.0
            memcpy(self.g, self.w, n * sizeof(double))
            return
        self.factorise()
        memset(self.solution, 0, (self.slopes + 1) * sizeof(double))
        self.solution[0] = 1.0
        self.solve_plane(self.solution, self.g)
        window_product(n, 1.0, self.g, self.w, self.g)
        if window_dot(n, self.g, self.g) > max(sqrt(limit) - 1.0, 0.0) ** 2:
            self.blend(1.0, -1.0, self.work)
            self.correction = window_dot(n, self.work, self.work)
            if self.correction > limit:
                self.kept = limit / self.correction

    cdef void blend(self, double of_g, double of_w, double* out) noexcept nogil:
        cdef double[2] shares = [of_g, of_w]
        cdef Row[2] parts = [self.g, self.w]
        window_plane(self.padded, 0.0, shares, parts, 2, out)

    cdef void prepare_changes(self, const unsigned char* wanted) noexcept nogil:
        """X' diag(g) L_j for all the variables wanted, in one pass."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.variables):
            if wanted[j]:
                if self.epanechnikov and not self.empty:
                    self.scores[count] = &self.rows[8 + self.width + j, 0]
                else:
                    self.scores[count] = self.distance(j)
                count += 1
        window_cross(
            self.padded, self.g, self.scores, count, self.design, self.slopes + 1,
            False, self.crossed,
        )

    cdef void differentiate(self, Py_ssize_t slot) noexcept nogil:
        """h^3 G_j of (3.15), in self.change."""
        cdef Py_ssize_t i, n = self.padded
        cdef Row score = self.scores[slot]
        cdef double size, mean, growth = 0.0
        self.solve_plane(self.crossed + slot * (self.slopes + 1), self.change)
        size = window_change(n, self.g, score, self.w, self.change)
        if window_dot(n, self.change, self.change) <= CANCELLED * size:
            memset(self.change, 0, n * sizeof(double))
        if self.kept == 1.0:
            return
        # The product rule on w + kept (g - w), where kept = limit / |g - w|^2.
        mean = window_dot(n, self.w, score)
        for i in range(n):
            self.work[i] = self.w[i] * (score[i] - mean)
            self.change[i] -= self.work[i]
            growth += 2.0 * (self.g[i] - self.w[i]) * self.change[i] / self.correction
        for i in range(n):
            self.change[i] = self.work[i] + self.kept * (
                self.change[i] - growth * (self.g[i] - self.w[i])
            )


def local_fits(
    columns,
    starts,
    y,
    weights,
    int degree,
    bint epanechnikov,
    double limit,
    groups,
    lifts,
    const double[:, ::1] points,
    const double[:, ::1] bandwidths,
    const Py_ssize_t[::1] own,
    bint leave_out,
    const unsigned char[:, ::1] wanted,
    Py_ssize_t kernels,
):
    """Fit at each point with its own bandwidths; the stub describes the arguments."""
    cdef LocalFit window = LocalFit(columns, starts, y, weights, degree, epanechnikov)
    cdef Py_ssize_t i, j, slot, count = points.shape[0], d = window.variables
    cdef Py_ssize_t n = window.padded
    cdef double scale
    cdef double* kernel
    cdef bint shared = len(lifts) > 0
    window.groups = groups
    if shared:
        window.lifts, window.roots = lifts, np.sqrt(weights)
        window.sums = np.empty(len(lifts))
    outputs = (
        np.zeros((count, len(y))), np.zeros(count), np.zeros(count, np.uint8),
        np.zeros((count, d)), np.zeros((count, d)), np.zeros((count, kernels, window.n)),
    )
    cdef double[::1] leverage = outputs[1]
    cdef unsigned char[::1] empty = outputs[2]
    cdef double[:, ::1] estimate = outputs[0], z = outputs[3], s = outputs[4]
    cdef double[:, :, ::1] changes = outputs[5]
    with nogil:
        for i in range(count):
            window.weigh(&points[i, 0], &bandwidths[i, 0], own[i] if leave_out else -1)
            window.fit(limit)
            kernel = window.g
            if window.kept < 1.0:
                kernel = window.work
                window.blend(window.kept, 1.0 - window.kept, kernel)
            for j in range(window.responses):
                estimate[i, j] = window_dot(n, kernel, window.y[j])
            leverage[i] = kernel[own[i]] if own[i] >= 0 else 0.0
            empty[i] = window.empty
            window.prepare_changes(&wanted[i, 0])
            slot = 0
            for j in range(d):
                if not wanted[i, j]:
                    continue
                window.differentiate(slot)
                scale = 1.0 / (bandwidths[i, j] * bandwidths[i, j] * bandwidths[i, j])
                z[i, j] = scale * window_dot(n, window.change, window.y[0])
                window_product(n, scale, window.change, window.spread, window.change)
                if shared:
                    window.correlate()
                s[i, j] = sqrt(window_dot(n, window.change, window.change))
                if slot < kernels:
                    memcpy(&changes[i, slot, 0], window.change, window.n * sizeof(double))
                slot += 1
    return outputs
