"""Each coefficient's scales and their variances, by restricted maximum likelihood."""

from itertools import combinations

import numpy as np
from scipy.linalg.blas import dtrmm

from ..._runtime.arrays import Bools, Floats
from .equations import UNPENALISED, Equations, Prior, SurfacePosterior

# Fisher scoring takes about five steps.
MOST_STEPS = 40
# The gain in log-likelihood at which to stop.
TOLERANCE = 0.05
# Shares of a step that are tried in turn, until one raises the likelihood.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
# Two scales that are not neighbours must gain this much log-likelihood over one:
# Akaike's price for a second length and a second variance.
SECOND_SCALE = 2.0


def tune_scales(equations: Equations, prior: Prior, free: Bools) -> SurfacePosterior:
    """Fisher scoring from ``prior``, for the variances of the ``free`` coefficients."""
    current = equations.solve(prior)
    for _ in range(MOST_STEPS * bool(free.any())):
        start = current.prior.variances
        target, expected = _scoring_step(current, free)
        if expected < TOLERANCE:
            break
        for length in STEP_LENGTHS:
            variances = start + length * (target - start)
            trial = equations.solve(prior._replace(variances=variances))
            if (gain := trial.likelihood - current.likelihood) > 0:
                current = trial
                break
        if gain < TOLERANCE:
            break
    return current


def bandwidths(solution: SurfacePosterior, lengths: Floats) -> Floats:
    """Each surface's scale, or infinity if it is constant.

    It is the geometric mean of the lengths, each weighted by the degrees of freedom
    that the surface spends at it.
    """
    found = np.full(len(solution.prior.present), np.inf)
    edf = solution.arranged(solution.edf[solution.active])[:, 1:]
    for j in np.flatnonzero(edf.any(axis=1)):
        parts = solution.prior.variances[j, :, None] * solution.equations.spectra
        spent = parts / (parts.sum(axis=0) + 1e-300) @ edf[j]
        found[j] = np.exp(np.average(np.log(lengths), weights=spent))
    return found


def _scoring_step(solution: SurfacePosterior, free: Bools) -> tuple[Floats, float]:
    """The variances that each coefficient would take alone, and the expected gain."""
    equations, start = solution.equations, solution.prior.variances
    target, expected = start.copy(), 0.0
    for j in np.flatnonzero(free & (equations.ranks > 0)):
        own = slice(equations.layout.starts[j] + 1, equations.layout.starts[j + 1])
        rows = equations.gram[own]
        if not (size := rows[:, own].diagonal().mean()) > 0:
            continue
        spectra = equations.spectra[:, : len(rows)]
        shared = rows.take(solution.active, axis=1) * solution.scale
        explained = dtrmm(1.0, solution.factor.T, shared.T, trans_a=1)
        left = rows[:, own] - explained.T @ explained
        scores = equations.xwy[own] - rows @ solution.beta
        # Both are twice what they are for the log-likelihood.
        gradient = spectra @ (scores**2 / solution.dispersion - left.diagonal())
        information = spectra @ left**2 @ spectra.T
        best = _best_scales(information, gradient + information @ start[j])
        target[j] = np.minimum(best, UNPENALISED / size)
        step = target[j] - start[j]
        expected += max(gradient @ step - step @ information @ step / 2, 0) / 2
    return target, expected


def _best_scales(information: Floats, pull: Floats) -> Floats:
    """At most two positive variances v that maximise pull'v - v' information v / 2."""
    sizes = np.sqrt(np.maximum(information.diagonal(), 1e-200))
    z, variances = pull / sizes, np.zeros(len(pull))
    first = int(z.argmax())
    variances[first] = max(z[first], 0.0)
    most = variances[first] ** 2 / 4
    for a, b in combinations(range(len(z)), 2):
        r = information[a, b] / sizes[a] / sizes[b]
        pair = np.array([z[a] - r * z[b], z[b] - r * z[a]]) / max(1 - r * r, 1e-9)
        gain = pair @ z[[a, b]] / 4 - SECOND_SCALE * (b > a + 1)
        if pair.min() > 0 and gain > most:
            most, variances[:] = gain, 0.0
            variances[[a, b]] = pair
    return variances / sizes
