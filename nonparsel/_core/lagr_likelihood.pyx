"""The kernel-weighted quasi-likelihood of one window, and its maximisers.

The local coefficients, zeta, hold each covariate's level and then its slopes.
Equation numbers are those of Brooks (2015).
"""

cimport cython
from libc.math cimport INFINITY, exp, fabs

from .dense cimport clear, copy, dot, group_norm, padded, reserve, sweep, sweep_independent
from .links cimport (
    BINOMIAL, GAUSSIAN, IDENTITY, LOG, POISSON, inverse_link, linear_predictor,
    rough_link, working_values,
)
from .newton cimport factorise, solve_factorised
from .neighbourhood cimport cross_products

FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "negative binomial")
LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt")

cdef enum:
    SCORING_STEPS = 200
    SEPARATION_STEPS = 15  # a maximum that exists is all but reached by then
    HALVINGS = 64  # from a probability of 1e-13, a full step is 1e13 too long
    SWEEPS = 2000
    UNPENALISED = -1
    MOST_INFLATION = 100  # of a level's variance; about 5 is usual in a map's corner


def is_compiled(family):
    """Whether the loops here know this family and its link."""
    return family.name in FAMILIES and family.link in LINKS


@cython.final
cdef class LocalLikelihood:
    """A regression on the candidate rows of a window, wherever the window is."""

    def __init__(self, Window window, x, y, weights, offset, model):
        self.window = window
        self.x, self.y, self.prior, self.offset = x, y, weights, offset
        cdef Py_ssize_t rows = window.candidates, covariates = self.x.shape[1]
        if {len(x), len(y), len(weights), len(offset)} != {rows}:
            raise ValueError("The data and the window must hold the same rows.")
        if model.starts[len(model.starts) - 1] != covariates:
            raise ValueError("The groups must cover the covariates.")
        self.alpha = getattr(model.family, "alpha", 0.0)
        self.family = POISSON if self.alpha else FAMILIES.index(model.family.name)
        self.link = LINKS.index(model.family.link)
        self.linear = self.family == GAUSSIAN and self.link == IDENTITY
        self.intercept, self.standardize = model.intercept, model.standardize
        self.terms = 1 + (window.axes - (window.sphere > 0) if model.degree else 0)
        self.guarded = self.standardize and self.terms > 1 and any(model.penalised)
        self.problem = Reduction([self.terms * s for s in model.starts], model.penalised)
        self.solver = GroupLasso(self.problem)
        self.columns, self.pitch = self.problem.columns, self.problem.pitch
        memory = self.problem.memory
        self.design = <double*> reserve(memory, rows * self.pitch)
        self.response = <double*> reserve(memory, rows)
        self.weights = <double*> reserve(memory, rows)
        self.working = self.weights if self.linear else <double*> reserve(memory, rows)
        self.offsets = <double*> reserve(memory, rows)
        self.eta = <double*> reserve(memory, rows)
        self.spare = <double*> reserve(memory, rows * self.terms)
        self.origin = <double*> reserve(memory, covariates)
        self.order = <Py_ssize_t*> reserve(memory, self.pitch)
        self.moments = <double*> reserve(memory, self.pitch * self.pitch)
        self.swept = <double*> reserve(memory, self.pitch * self.pitch)
        self.square = <double*> reserve(memory, self.pitch * self.pitch)
        self.diagonal = <double*> reserve(memory, self.pitch)
        self.proposal = <double*> reserve(memory, self.pitch)

    cdef void gather(self, double radius) noexcept nogil:
        """Build the local design of section 2.2.1, with the response beside it.

        With an intercept, values are measured from the nearest row, so that whatever
        is constant in the window is exactly zero.
        """
        cdef Py_ssize_t i, c, t, row, covariates = self.x.shape[1], terms = self.terms
        cdef const double* shift
        cdef const double* x
        cdef double* z
        cdef double value
        self.window.open(radius)
        self.unit = 1 / radius if self.standardize and radius > 0 else 1
        if terms > 1:
            self.window.displacements(self.spare, self.unit)
        if self.intercept:
            row = self.window.nearest
            for c in range(1, covariates):
                self.origin[c] = self.x[row, c]
            self.level = self.y[row] - self.offset[row] if self.linear else 0
        for i in range(self.window.count):
            row = self.window.rows[i]
            x, z = &self.x[row, 0], self.design + i * self.pitch
            shift = self.spare + i * (terms - 1)
            if terms == 1:
                for c in range(covariates):
                    z[c] = x[c] - self.origin[c]
            elif terms == 3:  # a map, the usual case, unrolled
                for c in range(covariates):
                    z[3 * c] = value = x[c] - self.origin[c]
                    z[3 * c + 1], z[3 * c + 2] = value * shift[0], value * shift[1]
            else:
                for c in range(covariates):
                    z[terms * c] = value = x[c] - self.origin[c]
                    for t in range(1, terms):
                        z[terms * c + t] = value * shift[t - 1]
            self.response[i], self.offsets[i] = self.y[row], self.offset[row]
            self.weights[i] = self.window.weights[i] * self.prior[row]
            z[self.columns] = self.y[row] - self.offset[row] - self.level
        self.converged, self.separated = True, False

    cdef int maximise(self, double* zeta) except -1 nogil:
        """The unpenalised fit: (2.5), or the root of (2.8)."""
        cdef Py_ssize_t count = self.window.count
        cross_products(self.moments, self.design, self.weights, count, self.pitch)
        self.flattened = self.drop_unsupported_slopes() if self.guarded else 0
        if self.flattened:
            cross_products(self.moments, self.design, self.weights, count, self.pitch)
        if self.linear:
            self.least_squares(zeta)
            self.deviance = max(self.swept[self.columns * (self.pitch + 1)], 0.0)
            self.pearson = self.deviance
            return self.solver.spend((count + self.columns) * self.pitch * self.pitch)
        self.start(zeta)
        if not self.score(zeta, UNPENALISED, 1e-16):
            self.add_half_event()
            self.start(zeta)
            self.score(zeta, UNPENALISED, 1e-16)
        return 0

    cdef int penalise(self, double* zeta, double penalty, double tol) except -1 nogil:
        """Minimise (2.6) from ``zeta``. A linear model must have been reduced."""
        if not self.linear:
            return self.score(zeta, penalty, tol)
        self.problem.rotate(zeta, self.solver.coefficients)
        self.converged = self.solver.solve(penalty, tol, SWEEPS)
        self.problem.restore(self.solver.coefficients, zeta)
        self.deviance = self.solver.rss
        return 0

    cdef int reduce(self) except -1 nogil:
        """Hand the current moments to the solver."""
        copy(self.problem.moments, self.moments, self.pitch * self.pitch)
        return self.problem.reduce()

    cdef double residual_size(self) noexcept nogil:
        """After ``maximise``: the expected weighted sum of squares over the variance."""
        cdef Py_ssize_t i, a, c, k, count = self.window.count
        cdef double size = self.window.weight
        for i in range(count):
            self.spare[i] = self.working[i] * self.window.weights[i]
        cross_products(self.square, self.design, self.spare, count, self.pitch)
        for a in range(self.rank):
            for c in range(self.rank):
                k = self.order[a] * self.pitch + self.order[c]
                size += self.swept[k] * self.square[k]
        return max(size, 0.0)

    cdef void leverages(self, const double* zeta, double* out) noexcept nogil:
        """Hat values of the rows at the centre, given zeta's groups (NULL: all)."""
        cdef Py_ssize_t i, a, c
        cdef const double* z
        cdef double value
        if zeta != NULL:
            self.invert(zeta)
        for i in range(self.window.count):
            if self.window.squares[self.window.rows[i]] > 0:
                continue
            z, value = self.design + i * self.pitch, 0
            for a in range(self.rank):
                if z[self.order[a]] != 0:
                    for c in range(self.rank):
                        value -= z[self.order[a]] * z[self.order[c]] * self.swept[
                            self.order[a] * self.pitch + self.order[c]
                        ]
            out[self.window.rows[i]] = min(value * self.working[i], 1.0)

    cdef void report(self, const double* zeta, double* out) noexcept nogil:
        """Undo the window's own origin and unit of distance."""
        cdef Py_ssize_t c, t
        for c in range(self.x.shape[1]):
            for t in range(self.terms):
                out[c * self.terms + t] = zeta[c * self.terms + t] * (self.unit if t else 1)
                out[t] -= self.origin[c] * out[c * self.terms + t]
        out[0] += self.level

    cdef Py_ssize_t drop_unsupported_slopes(self) noexcept nogil:
        """Make a penalised covariate locally constant where slopes swamp its level.

        One that varies only in a corner of the window has a level extrapolated from
        there. The test is how far the slopes inflate that level's variance.
        Returns the number of columns cleared.
        """
        cdef Py_ssize_t i, j, k, slopes, step = self.pitch + 1, terms = self.terms
        cdef double* matrix = self.swept
        cdef Py_ssize_t dropped = 0
        copy(matrix, self.moments, self.pitch * self.pitch)
        for k in range(self.columns):
            matrix[k * step] *= 1 + 1e-9  # gives aliased columns a huge, finite variance
        for slopes in range(2):
            for j in range(self.problem.groups):
                for k in range(self.problem.starts[j], self.problem.starts[j + 1]):
                    if (k % terms > 0) * self.problem.penalised[j] == slopes:
                        if matrix[k * step] > 0:
                            sweep(matrix, self.columns, self.pitch, k)
            if not slopes:
                for k in range(self.columns):
                    self.diagonal[k] = -matrix[k * step]
        for j in range(self.problem.groups):
            k = self.problem.starts[j]
            while self.problem.penalised[j] and k < self.problem.starts[j + 1]:
                if -matrix[k * step] > MOST_INFLATION * self.diagonal[k]:
                    dropped += terms - 1
                    for i in range(self.window.count):
                        clear(self.design + i * self.pitch + k + 1, terms - 1)
                k += terms
        return dropped

    cdef void invert(self, const double* zeta) noexcept nogil:
        """Sweep the intercept group, then the groups in zeta (NULL: all the others)."""
        cdef Py_ssize_t* starts = self.problem.starts
        cdef Py_ssize_t j, k, count, first = self.terms * self.intercept
        copy(self.swept, self.moments, self.pitch * self.pitch)
        for k in range(self.columns):
            self.diagonal[k] = self.moments[k * (self.pitch + 1)]
            self.order[k] = k
        count = self.rank = sweep_independent(
            self.swept, self.columns + 1, self.pitch, self.diagonal, self.order, first
        )
        for j in range(self.intercept, self.problem.groups):
            if zeta == NULL or not self.problem.penalised[j] or group_norm(zeta, starts, j):
                for k in range(starts[j], starts[j + 1]):
                    if self.swept[k * (self.pitch + 1)] > 1e-11 * self.diagonal[k]:
                        self.order[count] = k
                        count += 1
        self.order[count] = -1
        self.rank += sweep_independent(
            self.swept, self.columns + 1, self.pitch, self.diagonal,
            self.order + self.rank, count - self.rank,
        )

    cdef void least_squares(self, double* zeta) noexcept nogil:
        """Of all solutions, the one whose coefficients but the intercept's are least."""
        cdef Py_ssize_t* aliased
        cdef Py_ssize_t a, c, k, count = 0, stride, first = self.terms * self.intercept
        cdef double* shares = self.diagonal
        cdef const double* row
        self.invert(NULL)
        clear(zeta, self.columns)
        for a in range(self.rank):
            zeta[self.order[a]] = self.swept[self.order[a] * self.pitch + self.columns]
        aliased = self.order + self.rank
        while aliased[count] >= 0:
            count += 1
        if count == 0:
            return
        stride = padded(count)
        clear(self.square, count * stride)
        clear(shares, stride)
        for k in range(self.rank):
            if self.order[k] >= first:
                row = self.swept + self.order[k] * self.pitch
                for a in range(count):
                    shares[a] += row[aliased[a]] * row[self.columns]
                    for c in range(count):
                        self.square[a * stride + c] += row[aliased[a]] * row[aliased[c]]
        for a in range(count):
            self.square[a * stride + a] += 1
        if not factorise(self.square, count, stride):
            return
        solve_factorised(self.square, count, stride, shares, 1, self.solver.change)
        for a in range(count):
            zeta[aliased[a]] = shares[a]
            for k in range(self.rank):
                zeta[self.order[k]] -= (
                    self.swept[self.order[k] * self.pitch + aliased[a]] * shares[a]
                )

    cdef void start(self, double* zeta) noexcept nogil:
        """The coefficients that come nearest to fitting the window's mean."""
        cdef Py_ssize_t i, count = self.window.count
        cdef double total = 0, size = 0, mean = dot(self.weights, self.response, count)
        cdef double eta
        for i in range(count):
            total += self.weights[i]
            size += self.weights[i] * fabs(self.response[i])
        if self.family != GAUSSIAN or self.link == LOG:
            mean = max(mean, 1e-3 * (size if size > 0 else total))
        if self.family == BINOMIAL:
            mean = min(mean, 0.999 * total)
        eta = rough_link(self.link, mean / total)
        for i in range(count):
            self.design[i * self.pitch + self.columns] = eta - self.offsets[i]
        cross_products(self.moments, self.design, self.weights, count, self.pitch)
        self.least_squares(zeta)

    cdef void add_half_event(self) noexcept nogil:
        """Spread half a count, or half a success and half a failure, over the rows.

        This is Jeffreys' correction for one mean. It gives the likelihood a maximum.
        """
        cdef Py_ssize_t i
        cdef double total = 0
        self.separated = True
        for i in range(self.window.count):
            self.spare[i] = 1
            if self.family == POISSON and self.link == LOG:
                self.spare[i] = exp(self.offsets[i])
            total += self.weights[i] * self.spare[i]
        for i in range(self.window.count):
            self.response[i] += 0.5 * self.spare[i] / total
            if self.family == BINOMIAL:
                self.response[i] /= 1 + 1 / total

    cdef double evaluate(self, const double* zeta) noexcept nogil:
        """Set the deviance, working weights and working response at zeta.

        Returns the largest change in a row's linear predictor.
        """
        cdef Py_ssize_t i, count = self.window.count
        cdef double moved
        copy(self.solver.change, zeta, self.columns)
        clear(self.solver.change + self.columns, self.pitch - self.columns)
        moved = linear_predictor(self.eta, self.design, self.solver.change, count, self.pitch)
        inverse_link(self.spare, self.working, self.eta, self.offsets, count, self.link)
        self.deviance = working_values(
            self.spare, self.working, self.response, self.weights, self.eta, self.offsets,
            count, self.family, self.link, self.alpha, &self.pearson,
        )
        for i in range(count):
            self.design[i * self.pitch + self.columns] = self.eta[i] + self.spare[i]
        if not self.deviance < INFINITY:  # 0 * inf would spoil the next predictor
            for i in range(count):
                self.design[i * self.pitch + self.columns] = 0
        return moved

    cdef int score(self, double* zeta, double penalty, double tol) except -1 nogil:
        """Fisher scoring with step halving; returns False if zeta is running away."""
        cdef Py_ssize_t step, halved, a, k, count = self.window.count, size = self.columns
        cdef double* proposal = self.proposal
        cdef double before, moved, gain, pull, scale
        cdef bint solved = True
        cdef bint may_separate = penalty < 0 and not self.separated and (
            self.family == BINOMIAL or self.family == POISSON
        )
        self.converged = False
        self.evaluate(zeta)
        if not self.deviance < INFINITY:
            return True
        for step in range(SCORING_STEPS):
            self.solver.spend((count + size) * (self.pitch * self.pitch + 200))
            cross_products(self.moments, self.design, self.working, count, self.pitch)
            if penalty < 0:
                self.least_squares(proposal)
            else:
                self.reduce()
                self.problem.rotate(zeta, self.solver.coefficients)
                solved = self.solver.solve(penalty, min(tol, 1e-8), SWEEPS)
                self.problem.restore(self.solver.coefficients, proposal)
            gain = 0
            for a in range(size):
                pull = 0
                for k in range(size):
                    pull += self.moments[a * self.pitch + k] * (proposal[k] - zeta[k])
                gain += pull * (proposal[a] - zeta[a])
            before = self.deviance + 2 * self.charge(zeta, penalty)
            scale = self.moments[size * (self.pitch + 1)]
            if self.family != GAUSSIAN:
                scale += dot(self.weights, self.response, count) * (self.family == POISSON)
                scale += self.window.weight
            for halved in range(HALVINGS):
                moved = self.evaluate(proposal)
                if self.deviance + 2 * self.charge(proposal, penalty) <= before + 1e-13 * scale:
                    break
                for k in range(size):
                    proposal[k] = 0.5 * (proposal[k] + zeta[k])
            else:
                self.evaluate(zeta)
                self.converged = gain <= 1e-6 * before
                return self.converged or not may_separate
            copy(zeta, proposal, size)
            if may_separate and (moved > 0.02 or halved):
                if step >= SEPARATION_STEPS:
                    return False
            elif gain <= tol * before + 1e-20 * scale:
                self.converged = solved
                return True
        return not may_separate

    cdef double charge(self, const double* zeta, double penalty) noexcept nogil:
        cdef Py_ssize_t j
        cdef double norm, total = 0
        for j in range(self.problem.groups * (penalty > 0)):
            norm = group_norm(zeta, self.problem.starts, j)
            if self.problem.penalised[j] and norm > 0:
                total += penalty * self.solver.weights[j] * norm
        return total
