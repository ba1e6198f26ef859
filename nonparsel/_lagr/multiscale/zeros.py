"""Coefficients that are exactly zero on part of the map.

Such a coefficient is a smooth latent surface with a dead zone: it is zero while the
surface lies between two limits, and beyond them it is the excess over the nearer one.
So it reaches zero continuously, as a soft threshold does.

The constants come from simulations: ``benchmarks/zones.py`` does without each in turn.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._families import Family
from ..._runtime.arrays import Bools, Floats, Ints
from .equations import Linearised, Sites, SurfacePosterior
from .scoring import SurfaceFit, SurfaceRegression

# A coefficient can be zero where it is within so many standard errors of zero, and has
# a sign where it is twice as far.
NEAR_ZERO = 1.5
# A zone for one sign needs that at this share of the rows, or the surface may only
# touch zero at a point.
LEAST_REGION = 0.05
# The gain in log-likelihood that such a zone needs. It has no parameter and seldom does
# harm, so it is taken unless the data speak against it.
ONE_SIGN = -3.0
# A zone is fitted by so many steps, each of this length, as full ones oscillate.
STEPS, STEP_LENGTH = 4, 0.6
# Beside a zone, values within this many standard errors are zero too, and those up to
# twice as large are shrunk. That finds more of the zeros. It is held to this share of
# the surface's peak, or a weak surface would lose much that is not zero.
FIRM_THRESHOLD, MOST_OF_PEAK = 1.2, 0.07


class Zone(NamedTuple):
    """Its limits, its threshold, and the gain in log-likelihood that it needs.

    The latent surface starts as the plain one times ``stretch``.
    """

    low: float
    high: float
    threshold: float
    price: float = 0.0
    stretch: float = 1.0


def beyond(latent: Floats, zones: Floats) -> Floats:
    """The coefficients, which lie along the last axis.

    Each has a row of ``zones``: two limits and a threshold, or three zeros for no zone.
    """
    excess = latent - np.clip(latent, zones[:, 0], zones[:, 1])
    sizes = np.clip(2 * (np.abs(excess) - zones[:, 2]), 0, np.abs(excess))
    return np.sign(excess) * sizes + 0.0  # The sum turns -0 into 0.


def with_zones(
    regression: SurfaceRegression, plain: SurfaceFit, free: Bools, ranks: Ints
) -> tuple[Floats, Floats]:
    """The latent surfaces, and each one's zone. Only the ``free`` ones may have any.

    The variances stay those of the plain fit. Tuned again, they would let a surface
    dive into its zone and leap out wherever a row is an outlier.
    """
    sites, surfaces = regression.sites, plain.surfaces.copy()
    zones = np.zeros((len(ranks), 3))
    working = regression.working(regression.linear(surfaces), plain.family)
    for j in np.flatnonzero(free).tolist():
        errors, best = plain.solution.errors(j, sites), 0.0
        for zone in candidate_zones(sites.values(plain.surfaces[j]), errors):
            surface, gain = _fit_zone(sites, working, plain.solution, errors, j, zone)
            if gain - zone.price > best:
                surfaces[j], zones[j], best = surface, zone[:3], gain - zone.price
    if (zoned := np.abs(zones).sum(axis=1) > 0).any():
        # The other coefficients make up for what the zones changed.
        sample, prior = regression.sample, plain.solution.prior
        parts = sample.x * beyond(sites.values(surfaces), zones)
        sample = replace(sample, offset=sample.offset + parts[:, zoned].sum(axis=1))
        prior = prior.constant(zoned)._replace(present=prior.present & ~zoned)
        others = replace(regression, sample=sample).score(
            surfaces * ~zoned[:, None], plain.family, prior, ranks * ~zoned, tune=False
        )
        surfaces[~zoned] = others.surfaces[~zoned]
    return surfaces, zones


def working_with_zones(
    regression: SurfaceRegression,
    latent: Floats,
    errors: Floats,
    zones: Floats,
    family: Family,
) -> Linearised:
    """The least-squares problem in latent surfaces with these values and errors."""
    sample = regression.sample
    eta = np.einsum("ij,ij->i", sample.x, beyond(latent, zones)) + sample.offset
    working = regression.working(eta, family)
    for j in np.flatnonzero(zones.any(axis=1)).tolist():
        working = _through_zone(working, j, latent[:, j], errors[:, j], zones[j, :2])
    return working


def _through_zone(
    working: Linearised, j: int, latent: Floats, errors: Floats, limits: Floats
) -> Linearised:
    intercepts, slopes = linearised(latent, errors, limits)
    x = working.x.copy()
    x[:, j] *= slopes
    return working._replace(x=x, y=working.y - working.x[:, j] * intercepts)


def _fit_zone(
    sites: Sites,
    working: Linearised,
    plain: SurfacePosterior,
    errors: Floats,
    j: int,
    zone: Zone,
) -> tuple[Floats, float]:
    """Latent surface j, and the log-likelihood that it gains over the plain one."""
    surface, ranks = zone.stretch * plain.surfaces()[j], plain.equations.ranks
    for _ in range(STEPS):
        near = _through_zone(
            working, j, sites.values(surface), errors, np.array(zone[:2])
        )
        solution = sites.equations(near, ranks, (plain.equations, j)).solve(plain.prior)
        surface += STEP_LENGTH * (solution.surfaces()[j] - surface)
        errors = errors + STEP_LENGTH * (solution.errors(j, sites) - errors)
    return surface, solution.likelihood - plain.likelihood


def candidate_zones(values: Floats, errors: Floats) -> list[Zone]:
    """The zones worth trying for a plain surface with these values at the rows."""
    z, typical = values / np.maximum(errors, 1e-150), float(np.median(errors))
    threshold = min(FIRM_THRESHOLD * typical, MOST_OF_PEAK * np.abs(values).max())
    sign = np.sign(z[np.abs(z).argmax()])
    zones = []
    if np.mean(sign * z < NEAR_ZERO) > LEAST_REGION:
        limits = (-np.inf, 0.0) if sign > 0 else (0.0, np.inf)
        zones.append(Zone(*limits, threshold, ONE_SIGN))
    if (sign * z).min() < -2 * NEAR_ZERO:
        size = float(np.sqrt(np.mean(values**2)))
        zones.append(Zone(-size, size, threshold, stretch=2.0))
    return zones


def linearised(latent: Floats, errors: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The intercept and slope of the coefficient's regression on the latent surface.

    It is taken over the surface's normal posterior. The tangent would be flat in the
    zone, so a place that fell in could never leave.
    """
    intercepts, slopes = np.zeros((2, len(latent)))
    for sign, limit in zip((-1, 1), limits, strict=True):
        if np.isfinite(limit):
            z = sign * (latent - limit) / np.maximum(errors, 1e-100)
            chance, density = ndtr(z), np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            intercepts += sign * errors * density - limit * chance
            slopes += chance
    return intercepts, slopes
