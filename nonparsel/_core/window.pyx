"""Local constant and local linear fits, and their derivatives in the bandwidths.

Equation numbers are those of Lafferty and Wasserman (2008).
"""

import numpy as np

from libc.math cimport INFINITY, sqrt

from .dense cimport clear, copy, reserve


cdef extern from "window.h" nogil:
    ctypedef const double* Row
    void window_offset(Py_ssize_t, Row, double, double, double*, double*)
    void window_unlike(Py_ssize_t, Row, double, double, double*)
    void window_distance(Py_ssize_t, Row, double, double, double*)
    void window_gaussian(Py_ssize_t, Row, double*)
    void window_epanechnikov(Py_ssize_t, double, double*, double*)
    void window_product(Py_ssize_t, double, Row, Row, double*)
    double window_dot(Py_ssize_t, Row, Row)
    void window_cross(
        Py_ssize_t, Row, const Row*, Py_ssize_t, const Row*, Py_ssize_t, int, double*,
        Py_ssize_t,
    )
    void window_cholesky(Py_ssize_t, double*, Row)
    void window_solve(Py_ssize_t, Row, double*)
    void window_plane(Py_ssize_t, double, Row, const Row*, Py_ssize_t, double*)
    double window_change(Py_ssize_t, Row, Row, Row, double*)

cdef extern from "indicators.h" nogil:
    enum: LANES
    ctypedef struct Indicators:
        Py_ssize_t n, factors
        Py_ssize_t* starts
        Py_ssize_t* own
        int* columns
        int* members
        Py_ssize_t* first
        double* table
    void indicators_list_members(Indicators*)
    void indicators_cross(const Indicators*, Row, const Row*, Py_ssize_t, double*, Py_ssize_t)
    void indicators_square(const Indicators*, Row, double*, Py_ssize_t)
    void indicators_add(const Indicators*, Row, double*)

# Both are shares of a column's second moment about the point. A column with less
# variance than FLAT gets no slope; RIDGE settles collinear ones whatever their order.
cdef double FLAT = 1e-9
cdef double RIDGE = 1e-11
# A derivative that is this small a share of its parts, in squares, is rounding.
cdef double CANCELLED = 1e-12


cdef class LocalFit:
    """The scratch space of one thread, holding the fit at one point at a time.

    A local linear fit has ``size`` coefficients. The first ``dense`` are those of the
    intercept and the numbers, and the rest those of the factors' levels.
    """

    cdef:
        list memory
        Py_ssize_t n, padded, dense, size, variables, responses
        bint epanechnikov, empty
        const double[:, ::1] x
        const Py_ssize_t[::1] levels, groups
        const Py_ssize_t[::1] factors  # those with columns, the fewest levels first
        const double[::1] lifts, roots
        double[::1] sums
        double[:, ::1] rows
        Indicators indicators
        Row point
        double* ones
        double* prior
        double* log_prior
        double* spread  # of each response: 1 / sqrt(row weight)
        double* w  # kernel weights, summing to 1
        double* g  # the effective kernel (3.4)
        double* work
        double* change
        double* moments  # upper triangle of X'WX, then its Cholesky factor
        double* ridges
        double* crossed  # right-hand sides, one for each variable wanted
        Row* design  # 1, then the numbers' offsets from the point
        Row* distances  # room for each variable's
        Row* scores  # h^3 L_j (3.14), for each variable wanted
        Row* y  # the responses; derivatives are of the first
        double kept  # the share of the linear correction that the estimate keeps
        double correction  # the squared size of that correction

    def __init__(self, x, levels, y, weights, int degree, bint epanechnikov):
        self.x, self.levels, self.epanechnikov = x, levels, epanechnikov
        self.variables, self.n = x.shape
        self.responses = len(y)
        self.memory = memory = []
        cdef Py_ssize_t k, numbers = self.variables - np.count_nonzero(levels)
        self.index_factors(degree)
        self.dense = 1 + numbers if degree else 1
        self.size = self.dense + self.indicators.starts[self.indicators.factors]
        # Rows are aligned, and padded with weightless entries, so loops have no tail.
        self.padded = (self.n + 31) // 32 * 32
        cdef Py_ssize_t stride = self.padded + 8
        cdef Py_ssize_t count = 8 + numbers + self.variables + self.responses
        flat = np.zeros(count * stride + 8)
        rows = flat[-flat.ctypes.data % 64 // 8 :][: count * stride].reshape(count, -1)
        present = weights > 0
        rows[7], rows[3] = 1.0, -np.inf
        rows[-len(y) :, : self.n], rows[2, : self.n] = y, weights
        np.log(weights, out=rows[3, : self.n], where=present)
        np.divide(1.0, np.sqrt(weights), out=rows[4, : self.n], where=present)
        self.rows = rows
        self.work, self.change = &self.rows[0, 0], &self.rows[1, 0]
        self.prior, self.log_prior = &self.rows[2, 0], &self.rows[3, 0]
        self.spread, self.w = &self.rows[4, 0], &self.rows[5, 0]
        self.g, self.ones = &self.rows[6, 0], &self.rows[7, 0]
        self.design = <Row*> reserve(memory, count)
        for k in range(7, count):
            self.design[k - 7] = &self.rows[k, 0]
        self.distances = self.design + 1 + numbers
        self.y = self.distances + self.variables
        self.scores = <Row*> reserve(memory, self.variables)
        self.moments = <double*> reserve(memory, self.size * self.size)
        self.ridges = <double*> reserve(memory, self.size)
        self.crossed = <double*> reserve(memory, self.variables * self.size)

    cdef int index_factors(self, bint sloped) except -1:
        """Give each level a column, unless the fit is a local constant."""
        cdef Indicators* d = &self.indicators
        cdef Py_ssize_t i, j, f
        d.n, d.factors = self.n, np.count_nonzero(self.levels) if sloped else 0
        d.starts = <Py_ssize_t*> reserve(self.memory, d.factors + 1)
        if not d.factors:
            return 0
        self.factors = np.argsort(self.levels, kind="stable")[self.variables - d.factors :]
        d.own = <Py_ssize_t*> reserve(self.memory, d.factors)
        d.first = <Py_ssize_t*> reserve(self.memory, np.sum(self.levels) + 2)
        d.columns = <int*> reserve(self.memory, d.n * d.factors)
        d.members = d.columns + d.n * d.factors
        d.table = <double*> reserve(self.memory, d.n * LANES)
        with nogil:
            for f in range(d.factors):
                j = self.factors[f]
                d.starts[f + 1] = d.starts[f] + self.levels[j]
                for i in range(d.n):
                    d.columns[i * d.factors + f] = d.starts[f] + <int> self.x[j, i]
            indicators_list_members(d)
        return 0

    cdef double* distance(self, Py_ssize_t j) noexcept nogil:
        cdef double* out = <double*> self.distances[j]
        window_distance(
            self.n, &self.x[j, 0], self.point[j], 1.0 if self.levels[j] else INFINITY, out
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
        cdef Py_ssize_t j, f, numbers = 0, n = self.padded
        cdef double rate
        self.point = point
        copy(self.work, self.log_prior, n)
        for j in range(self.variables):
            rate = 0.5 / (h[j] * h[j])
            if self.levels[j]:
                window_unlike(self.n, &self.x[j, 0], point[j], rate, self.work)
            else:
                numbers += 1
                window_offset(
                    self.n, &self.x[j, 0], point[j], rate, <double*> self.design[numbers],
                    self.work,
                )
        for f in range(self.indicators.factors):
            self.indicators.own[f] = self.indicators.starts[f] + <int> point[self.factors[f]]
        self.empty = False
        if self.epanechnikov:
            copy(self.w, self.prior, n)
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

    cdef void cross(
        self, Row weights, const Row* rows, Py_ssize_t count, bint lower, double* out
    ) noexcept nogil:
        """rows diag(weights) X; with ``lower``, not all of the numbers' upper triangle."""
        window_cross(
            self.padded, weights, rows, count, self.design, self.dense, lower, out, self.size
        )
        indicators_cross(&self.indicators, weights, rows, count, out + self.dense, self.size)

    cdef void factorise(self) noexcept nogil:
        """The Cholesky factor of X'WX, without its flat columns."""
        cdef Py_ssize_t j, k, m = self.size
        cdef double* a = self.moments
        cdef double second
        self.cross(self.w, self.design, self.dense, True, a)
        for j in range(self.dense):
            for k in range(j):
                a[k * m + j] = a[j * m + k]
        indicators_square(&self.indicators, self.w, a + self.dense * (m + 1), m)
        for j in range(1, m):
            second = a[j * m + j]
            self.ridges[j] = RIDGE * second
            if second - a[j] * a[j] <= FLAT * second + 1e-200:
                self.ridges[j] = -1.0
        window_cholesky(m, a, self.ridges)

    cdef void solve_plane(self, double* b, double* out) noexcept nogil:
        """Write X inverse(X'WX) b to out, using b as scratch."""
        window_solve(self.size, self.moments, b)
        window_plane(self.padded, b[0], b + 1, self.design + 1, self.dense - 1, out)
        indicators_add(&self.indicators, b + self.dense, out)

    cdef void fit(self, double limit) noexcept nogil:
        """The effective kernel g, and how much of g - w the limit lets through."""
        cdef Py_ssize_t n = self.padded
        self.kept = 1.0
        if self.size == 1:
            self.moments[0] = 1.0
            copy(self.g, self.w, n)
            return
        self.factorise()
        clear(self.crossed, self.size)
        self.crossed[0] = 1.0
        self.solve_plane(self.crossed, self.g)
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

    cdef Row score(self, Py_ssize_t j) noexcept nogil:
        """h^3 L_j (3.14), which Epanechnikov's kernel has found already."""
        if self.epanechnikov and not self.empty:
            return self.distances[j]
        return self.distance(j)

    cdef void weigh_residuals(self) noexcept nogil:
        """g times the local plane's residuals, in self.change. Z_j sums it times L_j."""
        cdef double[2] signs = [1.0, -1.0]
        cdef Row[2] parts = [self.y[0], self.work]
        self.cross(self.w, self.y, 1, False, self.crossed)
        self.solve_plane(self.crossed, self.work)
        window_plane(self.padded, 0.0, signs, parts, 2, self.change)
        window_product(self.padded, 1.0, self.change, self.g, self.change)

    cdef void prepare_changes(self, const unsigned char* wanted) noexcept nogil:
        """X' diag(g) L_j for all the variables wanted, in one pass."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.variables):
            if wanted[j]:
                self.scores[count] = self.score(j)
                count += 1
        self.cross(self.g, self.scores, count, False, self.crossed)

    cdef void differentiate(self, Py_ssize_t slot) noexcept nogil:
        """h^3 G_j of (3.15), in self.change."""
        cdef Py_ssize_t i, n = self.padded
        cdef Row score = self.scores[slot]
        cdef double size, mean, growth = 0.0
        self.solve_plane(self.crossed + slot * self.size, self.change)
        size = window_change(n, self.g, score, self.w, self.change)
        if window_dot(n, self.change, self.change) <= CANCELLED * size:
            clear(self.change, n)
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


cdef bint are_codes(const double[:, :] x, const Py_ssize_t[::1] levels) noexcept nogil:
    """Whether each factor's row of x holds only its levels' codes."""
    cdef Py_ssize_t i, j
    for j in range(x.shape[0]):
        for i in range(x.shape[1] if levels[j] else 0):
            if not (0 <= x[j, i] < levels[j] and x[j, i] == <Py_ssize_t> x[j, i]):
                return False
    return True


def local_fits(
    x,
    levels,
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
    bint errors,
    Py_ssize_t kernels,
):
    """Fit at each point with its own bandwidths; the stub describes the arguments."""
    if not x.shape[0] == points.shape[1] == len(levels) > 0:
        raise ValueError("the arrays' shapes do not agree")
    if not (are_codes(x, levels) and are_codes(points.T, levels)):
        raise ValueError("a factor has a value that is not the code of a level")
    cdef LocalFit window = LocalFit(x, levels, y, weights, degree, epanechnikov)
    cdef Py_ssize_t i, j, slot, count = points.shape[0], d = window.variables
    cdef Py_ssize_t n = window.padded
    cdef double scale
    cdef double* kernel
    cdef bint shared = len(lifts) > 0, differentiated = np.any(wanted), from_residuals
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
            if not differentiated:
                continue
            # Z alone takes one solve for all the variables, and G_j one for each.
            from_residuals = not errors and window.kept == 1.0
            if from_residuals:
                window.weigh_residuals()
            else:
                window.prepare_changes(&wanted[i, 0])
            slot = 0
            for j in range(d):
                if not wanted[i, j]:
                    continue
                scale = 1.0 / (bandwidths[i, j] * bandwidths[i, j] * bandwidths[i, j])
                if from_residuals:
                    z[i, j] = scale * window_dot(n, window.change, window.score(j))
                    continue
                window.differentiate(slot)
                z[i, j] = scale * window_dot(n, window.change, window.y[0])
                window_product(n, scale, window.change, window.spread, window.change)
                if shared:
                    window.correlate()
                s[i, j] = sqrt(window_dot(n, window.change, window.change))
                if slot < kernels:
                    copy(&changes[i, slot, 0], window.change, window.n)
                slot += 1
    return outputs
