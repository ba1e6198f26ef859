"""Local adaptive grouped regularization (Brooks 2015, chapter 2), window by window."""

from typing import NamedTuple

import numpy as np

cimport cython
from libc.math cimport INFINITY, ceil, exp2, log, log2, pow, sqrt

from .dense cimport clear, copy, group_norm, reserve
from .lagr_likelihood cimport LocalLikelihood
from .links cimport BINOMIAL, POISSON

CRITERIA = ("aicc", "aic", "bic")

cdef enum:
    AICC, AIC, BIC

cdef enum:
    STEPS_PER_OCTAVE = 4  # of the grid of penalties
    TRIALS = 64  # the most penalties tried in one window

# A stretch of the grid is skipped unless it could lower the criterion by this much.
cdef double WORTH_TRYING = 0.2


cdef struct Trial:
    long step  # the penalty is the largest over 2 ** (step / STEPS_PER_OCTAVE)
    double misfit  # deviance over dispersion
    double df
    double* zeta


@cython.final
cdef class LocalSelection:
    """The adaptive group lasso of one window, tuned by an information criterion."""

    cdef LocalLikelihood local
    cdef int criterion
    cdef bint overdispersed
    cdef double gamma, dispersion, largest, penalty, df
    cdef bint thin
    cdef double* pilot_norms
    cdef double* ranks
    cdef double* room
    cdef Trial[TRIALS] path

    cdef int select(self, LocalLikelihood local, double* zeta) except -1 nogil:
        """Turn the unpenalised ``zeta`` into the LAGR estimate (section 2.3)."""
        cdef Trial best
        self.adapt_weights(local, zeta)
        self.fit_ends(local, zeta)
        self.search_path(&best)
        copy(zeta, best.zeta, local.columns)
        self.penalty = self.penalty_at(best.step)
        local.penalise(zeta, self.penalty if best.step else INFINITY, 1e-14)
        self.df = self.degrees_of_freedom(zeta)
        return 0

    cdef int repeat(
        self, LocalLikelihood local, double* zeta, double penalty, const double* earlier
    ) except -1 nogil:
        """The estimate at an earlier fit's penalty, among the groups that it kept."""
        cdef Py_ssize_t j
        cdef Py_ssize_t* starts = local.problem.starts
        self.adapt_weights(local, zeta)
        for j in range(local.problem.groups):
            if local.problem.penalised[j] and group_norm(earlier, starts, j) == 0:
                local.solver.weights[j] = INFINITY
                clear(zeta + starts[j], starts[j + 1] - starts[j])
        self.penalty, self.thin = penalty, False
        local.penalise(zeta, penalty if penalty > 0 else INFINITY, 1e-14)
        self.df = self.degrees_of_freedom(zeta)
        return 0

    cdef int adapt_weights(self, LocalLikelihood local, const double* pilot) except -1 nogil:
        """The penalty's weights: ``norm(pilot) ** -gamma``, as printed.

        Standardised, all but one of those powers measure the group by what it adds to
        the window's fit. A covariate that barely varies there has a huge pilot, and
        would otherwise escape the penalty.
        """
        cdef Py_ssize_t* edges = local.problem.edges
        cdef double* rotated = local.solver.coefficients
        cdef Py_ssize_t j, k
        cdef double size
        local.reduce()
        local.problem.rotate(pilot, rotated)
        for j in range(local.problem.groups):
            self.ranks[j] = edges[j + 1] - edges[j]
            self.pilot_norms[j] = size = group_norm(pilot, local.problem.starts, j)
            if local.standardize:
                size = 0
                for k in range(edges[j], edges[j + 1]):
                    size += local.problem.eigenvalues[k] * rotated[k] * rotated[k]
                size = sqrt(size)
            local.solver.weights[j] = (
                pow(size, 1 - self.gamma) / self.pilot_norms[j] if size > 0 else INFINITY
            )
        return 0

    cdef double degrees_of_freedom(self, const double* zeta) noexcept nogil:
        """Yuan and Lin's count (section 2.3.3), with each group's rank in the window."""
        cdef Py_ssize_t j
        cdef double norm, df = self.local.problem.free_rank
        for j in range(self.local.problem.groups):
            norm = group_norm(zeta, self.local.problem.starts, j)
            if norm > 0 and self.ranks[j] > 0:
                df += 1 + (self.ranks[j] - 1) * min(norm / self.pilot_norms[j], 1.0)
        return df

    cdef double cost(self, double df) noexcept nogil:
        """What the criterion adds to the scaled deviance."""
        cdef double size = self.local.window.effective_size
        if self.criterion == BIC:
            return df * max(log(self.local.window.weight), 2.0)
        if self.criterion == AICC:
            return 2 * df * (1 + (df + 1) / max(size - df - 1, 1.0))
        return 2 * df

    cdef int search_path(self, Trial* best) except -1 nogil:
        """The best penalty on the grid, by branch and bound.

        Between two penalties the deviance is at least that of the smaller, and the
        degrees of freedom about those of the larger at least. So a few fits rule
        out most of the grid.
        """
        cdef Trial* path = self.path
        cdef Trial trial
        cdef Py_ssize_t i, k, chosen, count, columns = self.local.columns
        cdef double bound, lowest, least = path[0].misfit + self.cost(path[0].df)
        # A scoring step this small is still taken, and leaves far less than itself.
        cdef double tol = 1e-8 if self.local.linear else min(1e-3, 0.1 / self.local.window.weight)
        best[0] = path[0]
        for count in range(2, TRIALS):
            chosen, lowest = 0, least - WORTH_TRYING
            for i in range(1, count):
                bound = path[i].misfit + self.cost(min(path[i - 1].df, path[i].df))
                if bound < lowest and path[i].step - path[i - 1].step > 1:
                    chosen, lowest = i, bound
            if not chosen:
                break
            trial.step = (path[chosen - 1].step + path[chosen].step) // 2
            trial.zeta = self.room + count * columns
            for k in range(columns):
                trial.zeta[k] = 0.5 * (path[chosen - 1].zeta[k] + path[chosen].zeta[k])
            self.local.penalise(trial.zeta, self.penalty_at(trial.step), tol)
            trial.misfit = self.local.deviance / self.dispersion
            trial.df = self.degrees_of_freedom(trial.zeta)
            for i in range(count, chosen, -1):
                path[i] = path[i - 1]
            path[chosen] = trial
            if trial.misfit + self.cost(trial.df) < least:
                best[0], least = trial, trial.misfit + self.cost(trial.df)
        return 0

    cdef double penalty_at(self, long step) noexcept nogil:
        return self.largest * exp2(-step / <double> STEPS_PER_OCTAVE)

    cdef int fit_ends(self, LocalLikelihood local, const double* pilot) except -1 nogil:
        """Set the path's ends, no group and every group, and the dispersion."""
        cdef Trial* path = self.path
        cdef Py_ssize_t j
        cdef double deviance = local.deviance, pearson = local.pearson
        cdef double size = local.residual_size(), growth = self.deviance_growth(local, pilot)
        cdef double octaves, rounding = 1e-13 * local.moments[local.columns * (local.pitch + 1)]
        path[0].zeta, path[1].zeta = self.room, self.room + local.columns
        copy(path[1].zeta, pilot, local.columns)
        path[1].df = self.degrees_of_freedom(pilot)

        clear(path[0].zeta, local.columns)
        if not local.linear:
            local.start(path[0].zeta)
            for j in range(local.problem.groups):
                if local.problem.penalised[j]:
                    clear(
                        path[0].zeta + local.problem.starts[j],
                        local.problem.starts[j + 1] - local.problem.starts[j],
                    )
        local.penalise(path[0].zeta, INFINITY, 1e-10)
        self.largest = local.solver.largest_penalty()
        path[0].step, path[0].df = 0, local.problem.free_rank

        # A pilot that nearly interpolates says little about the noise, so the null
        # fit makes up its one missing degree of freedom.
        self.thin = size < 1
        if self.thin:
            pearson += (1 - size) * local.deviance / local.window.weight
        self.dispersion = max(pearson / max(size, 1.0), rounding / local.window.weight, 1e-300)
        if local.family == BINOMIAL or local.family == POISSON:
            self.dispersion = max(self.dispersion, 1.0) if self.overdispersed else 1
        path[0].misfit = local.deviance / self.dispersion
        path[1].misfit = deviance / self.dispersion

        # The grid ends where the penalty costs a hundredth of a unit of misfit.
        octaves = log2(self.largest * sqrt(100 * growth / self.dispersion))
        path[1].step = 2
        if self.largest > 0 and octaves > 0:
            path[1].step += <long> ceil(STEPS_PER_OCTAVE * min(octaves, 500.0))
        return 0

    cdef double deviance_growth(self, LocalLikelihood local, const double* pilot) noexcept nogil:
        """A small penalty raises the pilot's deviance by its square times this."""
        cdef double* pull = local.proposal
        cdef Py_ssize_t j, a, c
        cdef double growth = 0
        clear(pull, local.columns)
        for j in range(local.problem.groups):
            if local.problem.penalised[j] and self.pilot_norms[j] > 0:
                for a in range(local.problem.starts[j], local.problem.starts[j + 1]):
                    pull[a] = local.solver.weights[j] * pilot[a] / self.pilot_norms[j]
        for a in range(local.rank):
            for c in range(local.rank):
                growth -= pull[local.order[a]] * pull[local.order[c]] * local.swept[
                    local.order[a] * local.pitch + local.order[c]
                ]
        return growth

    def __init__(self, LocalLikelihood local, model):
        memory = local.problem.memory
        self.local = local
        self.gamma, self.overdispersed = model.gamma, model.overdispersed
        self.criterion = CRITERIA.index(model.criterion)
        self.pilot_norms = <double*> reserve(memory, local.problem.groups)
        self.ranks = <double*> reserve(memory, local.problem.groups)
        self.room = <double*> reserve(memory, TRIALS * local.columns)


class WindowFits(NamedTuple):
    """An entry for each window; the stub file describes them."""

    coefficients: np.ndarray
    radius: np.ndarray
    weight: np.ndarray
    penalty: np.ndarray
    df: np.ndarray
    aliased: np.ndarray
    separated: np.ndarray
    thin: np.ndarray
    converged: np.ndarray
    flattened: np.ndarray


def fit_windows(
    LocalLikelihood local,
    const double[:, ::1] centres,
    const double[::1] radii,
    model,
    held=None,
):
    """Fit the window about each centre, tuned afresh or as in the fits ``held``.

    Returns the fits, and a hat value for each candidate row that lies at a centre.
    """
    cdef Py_ssize_t i, count = centres.shape[0]
    if centres.shape[1] != local.window.axes or radii.shape[0] != count:
        raise ValueError("Each centre needs the window's axes and a radius.")
    cdef LocalSelection selection = LocalSelection(local, model)
    cdef bint select = any(model.penalised), tune = held is None
    cdef const double[::1] penalties = radii if tune else held.penalty
    cdef const double[:, ::1] earlier = (
        centres if tune else held.coefficients.reshape(count, local.columns)
    )
    cdef double* zeta = <double*> reserve(local.problem.memory, local.pitch)
    cdef double[:, ::1] coefficients = np.zeros((count, local.columns))
    cdef double[:, ::1] figures = np.zeros((3, count))
    cdef unsigned char[:, ::1] flags = np.zeros((5, count), dtype=np.uint8)
    cdef double[::1] leverage = np.zeros(local.window.candidates)
    with nogil:
        for i in range(count):
            local.window.move(&centres[i, 0])
            local.gather(radii[i])
            local.maximise(zeta)
            figures[0, i], figures[2, i] = local.window.weight, local.rank
            flags[0, i] = local.rank + local.flattened < local.columns
            flags[1, i], flags[4, i] = local.separated, local.flattened > 0
            flags[2, i], flags[3, i] = local.window.count <= local.rank, local.converged
            if select and local.deviance < INFINITY:
                if tune:
                    selection.select(local, zeta)
                else:
                    selection.repeat(local, zeta, penalties[i], &earlier[i, 0])
                figures[1, i], figures[2, i] = selection.penalty, selection.df
                flags[2, i] |= selection.thin
                flags[3, i] &= local.converged
            local.leverages(zeta if select else NULL, &leverage[0])
            local.report(zeta, &coefficients[i, 0])
    fits = WindowFits(
        np.asarray(coefficients).reshape(count, local.x.shape[1], local.terms),
        np.asarray(radii),
        *np.asarray(figures),
        *np.asarray(flags).view(bool),
    )
    return fits, np.asarray(leverage)
