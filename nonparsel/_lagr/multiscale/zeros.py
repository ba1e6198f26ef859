"""Coefficients that are exactly zero on part of the map.

Such a coefficient is a smooth latent surface with a dead zone: it is zero while the
surface lies between two limits, and beyond them it is the excess over the nearer one.
So it reaches zero continuously, as a soft threshold does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._families import Family
from ..._runtime.arrays import Bools, Floats, Ints
from .equations import Working
from .scales import tune_scales
from .scoring import Estimate, Regression

# A limit this many standard errors away is as good as infinite.
FAR = 30.0
# A coefficient cannot be of one sign if it has the other by so many standard errors.
WRONG_SIGN = 6.0
# It can be zero where it is within so many standard errors of zero.
NEAR_ZERO = 1.5
# A coefficient with both signs is tried with a zone if it can be zero at this share of
# the rows. Any that crosses zero is near it at some.
WIDE_REGION = 0.25
# The gain in log-likelihood that a zone needs. One that only rules out a sign has no
# parameter and seldom does harm, so it is taken unless the data speak against it.
ONE_SIGN, BOTH_SIGNS = -2.0, 3.0
# A zone is fitted by so many steps, each of this length, as full ones oscillate.
STEPS, STEP_LENGTH = 7, 0.6
# The latent surface starts this many standard errors towards a zone for one sign. From
# the plain fit it would settle just outside.
HEAD_START = 2.0
# Beside a zone, values within this many standard errors are zero too, and those up to
# twice as large are shrunk. In simulations that found a sixth more of the zeros, and
# left the error as it was.
FIRM_THRESHOLD = 0.8


class Zone(NamedTuple):
    """Its limits, its threshold, and the gain in log-likelihood that it needs.

    The latent surface starts as the plain one times ``stretch``, plus ``shift``.
    """

    low: float
    high: float
    threshold: float
    price: float
    stretch: float = 1.0
    shift: float = 0.0


def beyond(latent: Floats, zones: Floats) -> Floats:
    """The coefficients, which lie along the last axis.

    Each has a row of ``zones``: two limits and a threshold, or three zeros for no zone.
    """
    excess = latent - np.clip(latent, zones[:, 0], zones[:, 1])
    sizes = np.clip(2 * (np.abs(excess) - zones[:, 2]), 0, np.abs(excess))
    return np.sign(excess) * sizes + 0.0  # The sum turns -0 into 0.


def with_zones(
    regression: Regression, plain: Estimate, free: Bools, ranks: Ints
) -> tuple[Estimate, Floats]:
    """The fit, and each coefficient's zone. The ``free`` ones are tried in turn."""
    sites, estimate = regression.sites, plain
    zones, errors = np.zeros((len(ranks), 3)), np.zeros(regression.sample.x.shape)
    for j in np.flatnonzero(free).tolist():
        latent = sites.values(estimate.surfaces)
        errors[:, j] = estimate.solution.errors(j, sites)
        if not (candidates := candidate_zones(latent[:, j], errors[:, j])):
            continue
        working = working_with_zones(regression, latent, errors, zones, plain.family)
        solution = sites.equations(working, ranks).solve(estimate.solution.prior)
        start, best = estimate._replace(solution=solution), solution.likelihood
        for zone in candidates:
            trial, spread = _fit_zone(regression, working, start, j, zone)
            if (score := trial.solution.likelihood - zone.price) > best:
                estimate, errors[:, j], zones[j], best = trial, spread, zone[:3], score
    return estimate, zones


def working_with_zones(
    regression: Regression,
    latent: Floats,
    errors: Floats,
    zones: Floats,
    family: Family,
) -> Working:
    """The least-squares problem in latent surfaces with these values and errors."""
    sample = regression.sample
    eta = np.einsum("ij,ij->i", sample.x, beyond(latent, zones)) + sample.offset
    working = regression.working(eta, family)
    for j in np.flatnonzero(zones.any(axis=1)).tolist():
        working = _through_zone(working, j, latent[:, j], errors[:, j], zones[j, :2])
    return working


def _through_zone(
    working: Working, j: int, latent: Floats, errors: Floats, limits: Floats
) -> Working:
    intercepts, slopes = linearised(latent, errors, limits)
    x = working.x.copy()
    x[:, j] *= slopes
    return working._replace(x=x, y=working.y - working.x[:, j] * intercepts)


def _fit_zone(
    regression: Regression, working: Working, start: Estimate, j: int, zone: Zone
) -> tuple[Estimate, Floats]:
    """All the surfaces with a zone for surface j, and that one's standard errors."""
    sites, solution, surfaces = regression.sites, start.solution, start.surfaces.copy()
    surfaces[j] *= zone.stretch
    surfaces[j, 0] += zone.shift
    errors, ranks = solution.errors(j, sites), solution.equations.layout.sizes - 1
    for _ in range(STEPS):
        latent = sites.values(surfaces[j])
        near = _through_zone(working, j, latent, errors, np.array(zone[:2]))
        equations = sites.equations(near, ranks, like=(solution.equations, j))
        solution = tune_scales(equations, solution.prior, np.arange(len(ranks)) == j)
        surfaces += STEP_LENGTH * (solution.surfaces() - surfaces)
        errors += STEP_LENGTH * (solution.errors(j, sites) - errors)
    return start._replace(surfaces=surfaces, solution=solution), errors


def candidate_zones(values: Floats, errors: Floats) -> list[Zone]:
    """The zones worth trying for a plain surface with these values at the rows."""
    z, typical = values / np.maximum(errors, 1e-150), float(np.median(errors))
    threshold = FIRM_THRESHOLD * typical
    sign = np.sign(z[np.abs(z).argmax()])
    least, zones = (sign * z).min(), []
    if -WRONG_SIGN < least < NEAR_ZERO:
        limits = (-np.inf, 0.0) if sign > 0 else (0.0, np.inf)
        shift = -sign * HEAD_START * typical
        zones.append(Zone(*limits, threshold, ONE_SIGN, shift=shift))
    if least < -2 * NEAR_ZERO and np.mean(np.abs(z) < NEAR_ZERO) > WIDE_REGION:
        size = float(np.sqrt(np.mean(values**2)))
        zones.append(Zone(-size, size, threshold, BOTH_SIGNS, stretch=2.0))
    return zones


def linearised(latent: Floats, errors: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The intercept and slope of the coefficient's regression on the latent surface.

    It is taken over the surface's normal posterior. The tangent would be flat in the
    zone, so a place that fell in could never leave.
    """
    errors = np.maximum(errors, 1e-150)
    low, high = (np.clip((limit - latent) / errors, -FAR, FAR) for limit in limits)
    below, above = ndtr(low), ndtr(-high)
    at_low, at_high = np.exp(-np.square([low, high]) / 2) / math.sqrt(2 * math.pi)
    # The mean of a standard normal that is clipped to the zone.
    mean = low * below + high * above + at_low - at_high
    clipped = np.clip(latent, *limits) + errors * (mean - np.clip(0, low, high))
    return (1 - below - above) * latent - clipped, below + above
