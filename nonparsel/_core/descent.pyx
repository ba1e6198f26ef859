"""The group lasso by blockwise coordinate descent, on the Gram matrix."""

from typing import NamedTuple

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

from .dense cimport add_rows, clear, copy, dot, group_norm, reserve
from .newton cimport factorise, find_gradient, solve_factorised

cdef enum:
    NEWTON_LIMIT = 3000  # active columns; beyond it one factorisation is too long
    NEWTON_STEPS = 30
    COLUMNS_PER_SWEEP = 64  # a factorisation costs a sweep for each so many columns
    DEPTH = 5  # sweeps in one Anderson extrapolation
    DEPTH_STRIDE = 8
    SIGNAL_INTERVAL = 20000000  # multiplications between looks for Ctrl-C


@cython.final
cdef class GroupLasso:
    """Minimise RSS / 2 + penalty * sum of weights[j] ||b_j|| for a reduced problem."""

    def __init__(self, Reduction problem):
        memory = problem.memory
        self.problem = problem
        self.newton = NormNewton(problem)
        self.weights = <double*> reserve(memory, problem.groups)
        self.thresholds = <double*> reserve(memory, problem.groups)
        self.norms = <double*> reserve(memory, problem.groups)
        self.coefficients = <double*> reserve(memory, problem.pitch)
        self.gradient = <double*> reserve(memory, problem.pitch)
        self.change = <double*> reserve(memory, problem.pitch)
        self.history = <double*> reserve(memory, (DEPTH + 1) * problem.pitch)

    cdef int solve(self, double penalty, double tol, long max_sweeps) except -1 nogil:
        """Descend from ``coefficients``; return whether the duality gap closed."""
        cdef Py_ssize_t j, active, stride = self.problem.stride
        cdef long sweeps, due, waited = 0, patience = 1
        for j in range(self.problem.groups):
            self.thresholds[j] = penalty * self.weights[j]
        find_gradient(self.problem, self.coefficients, self.gradient)
        for sweeps in range(max_sweeps):
            active = self.sweep_blocks()
            self.spend(active * stride + 100)
            waited += 1
            copy(self.history + (waited - 1) % (DEPTH + 1) * stride, self.coefficients, stride)
            # Plain sweeps get as long as one factorisation would take.
            due = active // COLUMNS_PER_SWEEP
            if waited >= patience + due and active <= NEWTON_LIMIT:
                # Where rounding defeats Newton's method, try it less and less often.
                patience = 1 if self.polish(tol) and sweeps < 50 else 2 * patience
                waited = 0
            elif waited % (DEPTH + 1) == 0:
                self.extrapolate()
            else:
                self.measure()
            if self.gap <= tol * self.objective + self.rounding:
                return True
        self.measure()
        return False

    cdef double largest_penalty(self) noexcept nogil:
        """The least penalty at which every penalised block is zero."""
        cdef Py_ssize_t* edges = self.problem.edges
        cdef double largest = 0
        cdef Py_ssize_t j
        for j in range(self.problem.groups):
            if edges[j + 1] > edges[j]:
                largest = max(largest, group_norm(self.problem.xwy, edges, j) / self.weights[j])
        return largest

    cdef Py_ssize_t sweep_blocks(self) noexcept nogil:
        """Update the active blocks, then those that break the KKT conditions.

        Returns the number of active columns.
        """
        cdef Py_ssize_t* edges = self.problem.edges
        cdef Py_ssize_t j, active = 0
        for j in range(self.problem.groups):
            self.norms[j] = group_norm(self.coefficients, edges, j)
            if self.norms[j] > 0:
                self.update_block(j)
        for j in range(self.problem.groups):
            if self.norms[j] == 0 and group_norm(self.gradient, edges, j) > self.thresholds[j]:
                self.update_block(j)
            if self.norms[j] > 0:
                active += edges[j + 1] - edges[j]
        return active

    cdef void update_block(self, Py_ssize_t j) noexcept nogil:
        """Minimise over block j exactly."""
        cdef Py_ssize_t k, first = self.problem.edges[j], stride = self.problem.stride
        cdef Py_ssize_t width = self.problem.edges[j + 1] - first
        cdef const double* curvature = self.problem.eigenvalues + first
        cdef double* b = self.coefficients + first
        cdef double* change = self.change
        cdef double threshold = self.thresholds[j], length = 0, updated
        for k in range(width):
            change[k] = self.gradient[first + k] + curvature[k] * b[k]
        if sqrt(dot(change, change, width)) > threshold * (1 + 4 * DBL_EPSILON):
            length = block_norm(change, curvature, width, threshold, self.norms[j])
        for k in range(width):
            updated = 0
            if length > 0:
                updated = change[k] * length / (curvature[k] * length + threshold)
            change[k] = updated - b[k]
            b[k] = updated
        self.norms[j] = length
        add_rows(
            self.gradient, -1, change, self.problem.gram + first * stride,
            width, stride, stride,
        )

    cdef void measure(self) noexcept nogil:
        """Find the objective and its gap to the dual at the rescaled residual."""
        cdef Py_ssize_t* edges = self.problem.edges
        cdef const double* b = self.coefficients
        cdef Py_ssize_t j, k, size = self.problem.size
        cdef double penalty = 0, scale = 1, active_scale = 1, magnitude = 0, gradient_norm, trace
        cdef double inner = dot(b, self.gradient, size)
        for k in range(size):
            magnitude += self.problem.eigenvalues[k] * b[k] * b[k]
        magnitude = sqrt(self.problem.total + size * magnitude)
        for j in range(self.problem.groups):
            self.norms[j] = group_norm(b, edges, j)
            trace = 0
            for k in range(edges[j], edges[j + 1]):
                trace += self.problem.eigenvalues[k]
            # A gradient within rounding of its threshold counts as feasible.
            gradient_norm = group_norm(self.gradient, edges, j) - 8 * DBL_EPSILON * magnitude * sqrt(trace)
            if gradient_norm > self.thresholds[j] and trace > 0:
                scale = min(scale, self.thresholds[j] / gradient_norm)
                if self.norms[j] > 0:
                    active_scale = min(active_scale, self.thresholds[j] / gradient_norm)
            if self.norms[j] > 0:
                penalty += self.thresholds[j] * self.norms[j]
        self.rss = max(self.problem.total - dot(b, self.problem.xwy, size) - inner, 0.0)
        self.objective = 0.5 * self.rss + penalty
        self.rounding = 8 * DBL_EPSILON * magnitude * magnitude
        self.gap = 0.5 * self.rss * (1 - scale) ** 2 + penalty - scale * inner
        self.active_gap = (
            0.5 * self.rss * (1 - active_scale) ** 2 + penalty - active_scale * inner
        )

    cdef int polish(self, double tol) except -1 nogil:
        """Newton steps on the active blocks; return whether they all succeeded."""
        cdef Py_ssize_t _, stride = self.problem.stride
        cdef double before, size
        self.measure()
        if self.gap <= tol * self.objective + self.rounding:
            return True
        before = self.objective - 0.5 * self.problem.total
        if not self.newton.begin(self.coefficients, self.thresholds):
            return False
        for _ in range(NEWTON_STEPS):
            if not self.newton.point.value <= before + self.rounding:
                return False
            copy(self.coefficients, self.newton.point.coefficients, stride)
            copy(self.gradient, self.newton.point.gradient, stride)
            self.measure()
            # Once most of the gap lies in blocks that want to enter, go and sweep.
            if self.active_gap <= max(tol * self.objective + self.rounding, 0.1 * self.gap):
                break
            size = self.newton.size
            self.spend(size * size * size / 3)
            if not self.newton.advance(self.rounding):
                return False
        return True

    cdef void extrapolate(self) noexcept nogil:
        """Anderson's combination of the last sweeps, kept if the objective falls."""
        cdef Py_ssize_t a, c, k, stride = self.problem.stride
        cdef double* steps = self.history
        cdef double[DEPTH * DEPTH_STRIDE] products
        cdef double[DEPTH_STRIDE] shares, work
        cdef double before, total = 0, tail = 0
        self.measure()
        before = self.objective
        for k in range(DEPTH * stride):
            steps[k] = steps[k + stride] - steps[k]
        clear(products, DEPTH * DEPTH_STRIDE)
        for a in range(DEPTH):
            shares[a] = 1
            for c in range(DEPTH):
                products[a * DEPTH_STRIDE + c] = dot(
                    steps + a * stride, steps + c * stride, stride
                ) * (1 + 1e-10 * (a == c))
        if not factorise(products, DEPTH, DEPTH_STRIDE):
            return
        solve_factorised(products, DEPTH, DEPTH_STRIDE, shares, 1, work)
        for a in range(DEPTH):
            total += shares[a]
        for a in range(DEPTH):
            work[a] = tail / total
            tail += shares[a]
        add_rows(self.coefficients, -1, work, steps, DEPTH, stride, stride)
        for a in range(self.problem.groups):
            if self.norms[a] == 0:
                k = self.problem.edges[a]
                clear(self.coefficients + k, self.problem.edges[a + 1] - k)
        find_gradient(self.problem, self.coefficients, self.gradient)
        self.measure()
        if not self.objective < before:
            copy(self.coefficients, self.history + DEPTH * stride, stride)
            find_gradient(self.problem, self.coefficients, self.gradient)
            self.measure()

    cdef int spend(self, double operations) except -1 nogil:
        """Count work done, and now and then let Ctrl-C in."""
        self.work += operations
        if self.work > SIGNAL_INTERVAL:
            self.work = 0
            check_signals()
        return 0


cdef int check_signals() except -1 with gil:
    return PyErr_CheckSignals()


cdef double block_norm(
    const double* target, const double* curvature, Py_ssize_t width,
    double threshold, double guess,
) noexcept nogil:
    """The t > 0 at which target / (curvature * t + threshold) has norm 1.

    The reciprocal of that norm is concave and nearly linear in t, so Newton's method
    overshoots at most once, and then rises to the root.
    """
    cdef Py_ssize_t k, _
    cdef double length, square, slope, inverse, term, step, steepest = 0, least
    for k in range(width):
        steepest = max(steepest, curvature[k])
    least = (sqrt(dot(target, target, width)) - threshold) / steepest
    if width == 1:
        return least
    length = max(guess, least)
    for _ in range(100):
        square = slope = 0
        for k in range(width):
            inverse = 1 / (curvature[k] * length + threshold)
            term = (target[k] * inverse) ** 2
            square += term
            slope += term * curvature[k] * inverse
        step = square * (sqrt(square) - 1) / slope
        length = max(length + step, least)
        if fabs(step) <= 1e-8 * length or fabs(square - 1) <= 8 * DBL_EPSILON:
            break
    return length


class Path(NamedTuple):
    """For each penalty: the solution, its duality gap, and whether that closed."""

    coefficients: np.ndarray
    gaps: np.ndarray
    converged: np.ndarray


def group_lasso_path(
    gram, xwy, double total, starts, weights, penalties, start=None,
    double tol=1e-8, long max_sweeps=10000,
):
    """Solve a group lasso at each penalty, starting each from the one before.

    The objective is ``b'gram b / 2 - xwy'b + total / 2`` plus
    ``penalty * sum(weights[j] * norm(b[starts[j]:starts[j + 1]]))``, where ``gram``,
    ``xwy`` and ``total`` are X'X, X'y and y'y. A weight of zero leaves its block
    unpenalised. A solve stops when its duality gap is at most ``tol`` times the
    objective, or within rounding of zero.
    """
    starts = np.asarray(starts, dtype=np.intp)
    weights = np.asarray(weights, dtype=float)
    cdef const double[::1] levels = np.ascontiguousarray(penalties, dtype=float)
    cdef Py_ssize_t i, columns = len(xwy), count = len(levels)
    initial = np.zeros(columns) if start is None else np.asarray(start, dtype=float)
    if np.shape(gram) != (columns, columns) or initial.shape != (columns,):
        raise ValueError("gram, xwy and start must cover the same columns.")
    if (
        starts.shape != (len(weights) + 1,)
        or (starts[0], starts[len(weights)]) != (0, columns)
        or (np.diff(starts) < 0).any()
    ):
        raise ValueError("starts must rise from 0 to the last column, a step a weight.")
    if not all(np.isfinite(v).all() for v in (gram, xwy, total, initial, weights)):
        raise ValueError("The group lasso was given a value that is not finite.")
    if (weights < 0).any() or not (np.asarray(levels) >= 0).all():
        raise ValueError("Weights and penalties cannot be negative.")

    cdef Reduction problem = Reduction(starts, weights > 0)
    cdef GroupLasso solver = GroupLasso(problem)
    moments = np.asarray(<double[:problem.pitch, :problem.pitch]> problem.moments)
    moments[:columns, :columns] = gram
    moments[columns, :columns] = moments[:columns, columns] = xwy
    moments[columns, columns] = total
    for i in range(problem.groups):
        solver.weights[i] = weights[i]

    # A spare column gives a problem with no columns something to point at.
    cdef double[:, ::1] path = np.zeros((count, columns + 1))
    cdef const double[::1] first = np.append(initial, 0.0)
    cdef double[::1] gaps = np.zeros(count)
    cdef unsigned char[::1] converged = np.zeros(count, dtype=np.uint8)
    with nogil:
        problem.reduce()
        problem.rotate(&first[0], solver.coefficients)
        for i in range(count):
            converged[i] = solver.solve(levels[i], tol, max_sweeps)
            gaps[i] = max(solver.gap, 0.0)
            problem.restore(solver.coefficients, &path[i, 0])
    return Path(
        np.asarray(path)[:, :columns].copy(),
        np.asarray(gaps),
        np.asarray(converged).astype(bool),
    )
