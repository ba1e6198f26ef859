"""Newton's method on the norms of a group lasso's active blocks.

With thresholds c, the penalty c ||b|| is the least value of
(||b||^2 / theta + c^2 theta) / 2 over theta >= 0. For given theta the best b is a
ridge fit, and what remains is smooth and convex in one number for each block (Lin and
Zhang 2006, lemma 2). Correlation between blocks, which slows coordinate descent,
costs this method nothing.
"""

cimport cython
from libc.math cimport sqrt
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from .dense cimport add_rows, clear, copy, dot, padded, reserve, sweep

cdef enum:
    SWEEP_LIMIT = 48  # larger matrices go to LAPACK
    HALVINGS = 6
    DROPS = 12  # blocks that one step may remove


@cython.final
cdef class NormNewton:
    """Room for Newton steps on a reduced problem."""

    def __init__(self, Reduction problem):
        cdef Py_ssize_t pitch = problem.pitch, groups = padded(problem.groups)
        cdef Point* point
        cdef int which
        memory = problem.memory
        self.problem = problem
        for which in range(2):
            point = &self.trial if which else &self.point
            point.coefficients = <double*> reserve(memory, pitch)
            point.gradient = <double*> reserve(memory, pitch)
            point.ridges = <double*> reserve(memory, groups)
        self.active = <Py_ssize_t*> reserve(memory, groups)
        self.offsets = <Py_ssize_t*> reserve(memory, groups + 1)
        self.places = <Py_ssize_t*> reserve(memory, pitch)
        self.bound = <Py_ssize_t*> reserve(memory, groups)
        self.hessian = <double*> reserve(memory, groups * groups)
        self.scratch = <double*> reserve(memory, groups * groups)
        self.vectors = <double*> reserve(memory, (groups + 1) * max(pitch, groups))
        self.work = <double*> reserve(memory, max(pitch, groups))
        self.slopes = <double*> reserve(memory, groups)
        self.steps = <double*> reserve(memory, groups)
        self.squares = <double*> reserve(memory, groups)

    cdef bint begin(self, const double* b, const double* thresholds) noexcept nogil:
        """Move ``point`` to the ridge fit at b's norms, which is no worse than b."""
        cdef Py_ssize_t* edges = self.problem.edges
        cdef Py_ssize_t j
        cdef double norm
        self.thresholds = thresholds
        for j in range(self.problem.groups):
            norm = sqrt(dot(b + edges[j], b + edges[j], edges[j + 1] - edges[j]))
            self.point.ridges[j] = max(thresholds[j] / norm, 1e-150) if norm > 0 else 0
        copy(self.point.coefficients, b, self.problem.stride)
        return self.fit_ridge(&self.point)

    cdef bint advance(self, double rounding) noexcept nogil:
        """Take one step if it lowers the objective; after a failure, begin again."""
        cdef Py_ssize_t attempt, a, j, count = self.count
        cdef Py_ssize_t groups = self.problem.groups
        cdef double growth, length = 1
        self.find_hessian()
        for attempt in range(HALVINGS + 1):
            if attempt < 2 and not self.find_steps(count, attempt == 0):
                return False
            a = 0
            for j in range(groups):
                self.trial.ridges[j] = 0
                if self.point.ridges[j] > 0:
                    growth = 1 + length * self.steps[a]
                    if growth > 0:
                        self.trial.ridges[j] = self.point.ridges[j] / growth
                    a += 1
            copy(self.trial.coefficients, self.point.coefficients, self.problem.stride)
            if self.fit_ridge(&self.trial):
                if self.trial.value <= self.point.value + rounding:
                    self.point, self.trial = self.trial, self.point
                    return True
            if attempt:
                length *= 0.4
        return False

    cdef bint fit_ridge(self, Point* point) noexcept nogil:
        """Solve for the coefficients as a correction, so that rounding cannot build."""
        cdef Py_ssize_t* edges = self.problem.edges
        cdef double* matrix = self.problem.square
        cdef double* b = point.coefficients
        cdef double* row
        cdef const double* source
        cdef Py_ssize_t* places = self.places
        cdef Py_ssize_t a, j, k, i, c
        cdef double ridge, value = 0
        self.count = self.size = 0
        for j in range(self.problem.groups):
            if point.ridges[j] > 0:
                self.active[self.count] = j
                for k in range(edges[j], edges[j + 1]):
                    places[self.size] = k
                    self.size += 1
                self.count += 1
                self.offsets[self.count] = self.size
            else:
                clear(b + edges[j], edges[j + 1] - edges[j])
        self.stride = padded(self.size)
        find_gradient(self.problem, b, point.gradient)
        clear(matrix, self.size * self.stride)
        i = 0
        for a in range(self.count):
            j = self.active[a]
            for k in range(edges[j], edges[j + 1]):
                row = matrix + i * self.stride
                source = self.problem.gram + k * self.problem.stride
                if self.size == self.problem.size:
                    copy(row, source, self.stride)
                else:
                    for c in range(self.size):
                        row[c] = source[places[c]]
                row[i] += point.ridges[j] + 1e-14 * row[i]
                self.vectors[i] = point.gradient[k] - point.ridges[j] * b[k]
                i += 1
        if not factorise(matrix, self.size, self.stride):
            return False
        solve_factorised(matrix, self.size, self.stride, self.vectors, 1, self.work)
        for a in range(self.count):
            j = self.active[a]
            ridge = point.ridges[j]
            for k in range(edges[j], edges[j + 1]):
                b[k] += self.vectors[self.offsets[a] + k - edges[j]]
                value += ridge * b[k] * b[k]
            value += self.thresholds[j] ** 2 / ridge
        find_gradient(self.problem, b, point.gradient)
        for k in range(self.problem.size):
            value -= b[k] * (self.problem.xwy[k] + point.gradient[k])
        point.value = 0.5 * value
        return True

    cdef void find_hessian(self) noexcept nogil:
        """Derivatives at ``point``, the last one fitted, in relative changes of theta."""
        cdef Py_ssize_t* edges = self.problem.edges
        cdef const double* b = self.point.coefficients
        cdef const double* ridges = self.point.ridges
        cdef Py_ssize_t a, c, j, k, width
        clear(self.vectors, self.count * self.stride)
        for a in range(self.count):
            j = self.active[a]
            for k in range(edges[j + 1] - edges[j]):
                self.vectors[a * self.stride + self.offsets[a] + k] = (
                    ridges[j] * b[edges[j] + k]
                )
        solve_factorised(
            self.problem.square, self.size, self.stride, self.vectors, self.count,
            self.work,
        )
        for a in range(self.count):
            j = self.active[a]
            width = edges[j + 1] - edges[j]
            for c in range(a + 1):
                self.hessian[a * self.count + c] = -ridges[j] * dot(
                    b + edges[j], self.vectors + c * self.stride + self.offsets[a], width
                )
                self.hessian[c * self.count + a] = self.hessian[a * self.count + c]
            self.squares[a] = ridges[j] * dot(b + edges[j], b + edges[j], width)
            self.hessian[a * self.count + a] += self.squares[a] * (1 + 1e-12)
            # The optimum has ||gradient|| = threshold, so this ratio is 1 there.
            self.slopes[a] = sqrt(self.squares[a] * ridges[j]) / self.thresholds[j]

    cdef bint find_steps(self, Py_ssize_t count, bint secular) noexcept nogil:
        """Relative changes of theta, none below -1, from the quadratic model.

        The secular form solves 1 / ||gradient|| = 1 / threshold, which is nearly
        linear in theta. The plain form is slower, but always a descent direction.
        """
        cdef Py_ssize_t a, c, first, _, stride = padded(count)
        cdef double* change = self.vectors
        cdef double length, ratio
        for a in range(count):
            self.steps[a] = 0
            self.bound[a] = False
        for _ in range(DROPS):
            clear(self.scratch, count * stride)
            for a in range(count):
                change[a] = 0
                if self.bound[a]:
                    self.scratch[a * stride + a] = 1
                    continue
                ratio = self.slopes[a]
                change[a] = self.squares[a] * (
                    ratio - 1 if secular else 0.5 - 0.5 / (ratio * ratio)
                ) - dot(self.hessian + a * count, self.steps, count)
                for c in range(count):
                    if not self.bound[c]:
                        self.scratch[a * stride + c] = self.hessian[a * count + c]
            if not factorise(self.scratch, count, stride):
                return False
            solve_factorised(self.scratch, count, stride, change, 1, self.work)
            first, length = -1, 1.0
            for a in range(count):
                if self.steps[a] + length * change[a] < -1:
                    first, length = a, (-1 - self.steps[a]) / change[a]
            for a in range(count):
                self.steps[a] += length * change[a]
            if first < 0:
                break
            self.steps[first] = -1
            self.bound[first] = True
        return True


cdef void find_gradient(Reduction problem, const double* b, double* out) noexcept nogil:
    copy(out, problem.xwy, problem.stride)
    add_rows(out, -1, b, problem.gram, problem.size, problem.stride, problem.stride)


cdef bint factorise(double* matrix, Py_ssize_t size, Py_ssize_t stride) noexcept nogil:
    """Prepare a matrix for solves, in place; False if it is not positive definite."""
    cdef int order = size, pitch = stride, info = 0
    cdef Py_ssize_t k
    if size > SWEEP_LIMIT:
        dpotrf("L", &order, matrix, &pitch, &info)
        return info == 0
    for k in range(size):
        if not matrix[k * stride + k] > 0:
            return False
        sweep(matrix, size, stride, k)
    return True


cdef void solve_factorised(
    double* factor, Py_ssize_t size, Py_ssize_t stride, double* vectors,
    Py_ssize_t count, double* work,
) noexcept nogil:
    """Overwrite each row of ``vectors`` with its solution."""
    cdef int order = size, pitch = stride, sides = count, info = 0
    cdef Py_ssize_t a
    if size > SWEEP_LIMIT:
        dpotrs("L", &order, &sides, factor, &pitch, vectors, &pitch, &info)
        return
    for a in range(count):
        clear(work, stride)
        add_rows(work, -1, vectors + a * stride, factor, size, stride, stride)
        copy(vectors + a * stride, work, stride)
