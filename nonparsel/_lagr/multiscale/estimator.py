"""Coefficients with a scale each, on plain arrays.

1. Give every coefficient a constant and a random surface, and choose each surface's
   scale and variance by REML. Add functions while a surface is short of them.
2. Hold constant the coefficients whose variation the data do not favour, and drop
   the terms that are constant and near zero.
3. Try each surface that comes near zero with a dead zone, where it is exactly zero.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._families import Family
from ..._rows import Covariance, Serial, Structure
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.stored import stored
from ..._smooths.isotropic import IsotropicBasis
from ..local.estimator import LocalModel, Sample
from .equations import Equations, Prior, Sites, SurfacePosterior
from .scales import bandwidths, tune_scales
from .scoring import FINE, ROUGH, SurfaceFit, SurfaceRegression
from .selection import VARYING, without_weak_terms, without_weak_variation
from .separation import FEWEST_EVENTS, events, with_half_events
from .zeros import beyond, with_zones

# A surface starts with a function for so many rows, within these limits. With 160 a
# map can hold about six waves from side to side.
ROWS_PER_FUNCTION, FIRST_RANKS = 6, (160, 240)
# A surface that spends this share of its functions' degrees of freedom gets twice the
# number, up to the most.
SATURATED, MOST_RANK = 0.6, 1280
# For memory: the most unknowns in all, and the most values of the basis at the sites.
MOST_UNKNOWNS, MOST_CELLS = 4000, 70_000_000
FEWEST_FUNCTIONS = 8
# A trend that REML may miss has this scale (a quarter of the map) and rank.
TREND_SCALE, TREND_FUNCTIONS = 2, 12
# A constant's intervals allow for one with this share of the variance that noise would
# just hide, since REML often finds none in a weak surface. Serial errors hide it all.
HIDDEN_SHARE = 0.75
# Surfaces and a covariance are found in turn, until a turn gains this log-likelihood.
MOST_TURNS, SAME_COVARIANCE = 5, 0.3
# A count has chance of its own beside the serial error. The search starts here.
COUNT_SERIAL = Serial(0.5, 0.5)
# The gain in log-likelihood for which covariates are left uncentred.
OWN_ORIGIN = 2.0
# It is not tried if it would change the intercept's surface by less than this share.
SLIGHT_MOVE = 0.15
# Real surfaces are rougher than the best prior. Intervals add this share of each of its
# variances at the next finer scale.
FINER_SHARE = 0.2


@stored("LAGRMultiscaleState")
@dataclass(frozen=True, eq=False)
class MultiscaleState:
    """Arrays have a row for each coefficient, in scaled units.

    ``surfaces`` are latent, and ``zones`` has their dead zones, as `beyond` takes them.
    ``variances`` are their prior's, by scale. Intervals rest on plain surfaces with
    ``wide_variances``, which also has those that were too weak to be selected. Both
    need the first ``ranks`` functions. Covariates are measured from their means,
    unless they are ``uncentred``.
    """

    basis: IsotropicBasis
    places: Ints
    family: Family
    surfaces: Floats
    zones: Floats
    variances: Floats
    wide_variances: Floats
    ranks: Ints
    uncentred: Bools
    bandwidths: Floats
    edf: Floats
    deviance: float
    saturated: Bools
    separated: Bools
    converged: bool
    covariance: Covariance | None = None


def fit_multiscale(
    sample: Sample,
    model: LocalModel,
    points: Floats,
    places: Ints,
    means: Floats,
    structure: Structure | None = None,
    rank: int | None = None,
) -> MultiscaleState:
    """Row i is at ``points[places[i]]``. ``means`` were taken from the covariates.

    Given a ``rank``, the fit is a quick one, with no more functions and no zones.
    """
    dispersion = model.family.dispersion_range(sample.response)
    sample, start, separated = with_half_events(sample, model.family, dispersion)
    basis, regression, full = _all_varying(
        sample, dispersion, structure, start, points, places, rank
    )

    solution = without_weak_variation(full.solution)
    regression, solution, moved = _best_origin(regression, full, solution, means)
    optional = optional_terms(model, separated)
    prior = without_weak_terms(solution, optional).prior
    ranks = _needed_ranks(solution) * prior.varying
    regression, estimate = _settled(
        regression, solution.surfaces(), full.family, prior, ranks, FINE
    )
    if structure:  # The first covariance was that of errors that had been overfitted.
        solution = without_weak_variation(estimate.solution)
        prior = without_weak_terms(solution, optional).prior
        ranks = ranks * prior.varying
        regression, estimate = _settled(
            regression, estimate.surfaces, estimate.family, prior, ranks, FINE
        )

    plain, family = estimate.solution, estimate.family
    surfaces, zones = estimate.surfaces, np.zeros((len(means), 3))
    if rank is None:
        free = np.any(optional, axis=0) & plain.prior.varying
        surfaces, zones = with_zones(regression, estimate, free, ranks)
    values = beyond(regression.sites.values(surfaces), zones)
    eta = np.einsum("ij,ij->i", regression.sample.x, values) + sample.offset
    surfaces[~values.any(axis=0)] = 0  # What is zero at every row is zero between.
    is_serial = structure is not None and structure.has_time and model.intercept
    wide, ranks = _wide_prior(plain, full.solution, bool(moved.any()), is_serial)
    return MultiscaleState(
        basis,
        places,
        family,
        surfaces,
        zones,
        plain.prior.variances,
        wide,
        ranks,
        moved != 0,
        np.where(values.any(axis=0), bandwidths(plain, basis.lengths), np.inf),
        plain.equations.layout.sums(plain.edf),
        float(sample.weights @ family.deviances(sample.response, family.mean(eta))),
        _saturated(plain) & (basis.rank < len(points) - 1),
        separated,
        estimate.converged,
        regression.covariance,
    )


def optional_terms(model: LocalModel, separated: Bools) -> list[Bools]:
    """For each term that may be dropped, which coefficients are its own.

    One that separates the responses stays, since Wald's test cannot see its strength.
    """
    positions = np.arange(model.starts[-1])
    return [
        (positions >= a) & (positions < b)
        for (a, b), free in zip(pairwise(model.starts), model.penalised, strict=True)
        if free and not separated[a:b].any()
    ]


def _all_varying(
    sample: Sample,
    dispersion: tuple[float, float],
    structure: Structure | None,
    start: SurfaceFit,
    points: Floats,
    places: Ints,
    only_rank: int | None,
) -> tuple[IsotropicBasis, SurfaceRegression, SurfaceFit]:
    count = sample.x.shape[1]
    most = min(only_rank or MOST_RANK, MOST_CELLS // len(points))
    rank = np.clip(len(places) // ROWS_PER_FUNCTION, *FIRST_RANKS)
    rank = max(min(rank, most, MOST_UNKNOWNS // count), FEWEST_FUNCTIONS)
    ranks = np.full(count, rank * (events(sample, start.family) >= FEWEST_EVENTS))
    variances = np.zeros((count, 0))
    covariance = structure.independent() if structure else None
    if covariance and covariance.serial and not start.family.has_additive_noise:
        covariance = covariance._replace(serial=COUNT_SERIAL)
    while True:
        basis = IsotropicBasis.of(points, int(rank), len(places))
        sites = Sites(basis.at(points), places, basis.spectra)
        regression = SurfaceRegression(sample, sites, dispersion, structure, covariance)
        ranks = np.minimum(ranks, basis.rank)
        prior = Prior(
            np.ones(count, dtype=bool), _padded(variances, len(basis.lengths))
        )
        surfaces = _padded(start.surfaces, 1 + basis.rank)
        if not variances.size:  # At first all that constants leave counts as noise.
            constants = start._replace(surfaces=surfaces)
            regression = regression.with_covariance_tuned(constants)[0]
        regression, estimate = _settled(
            regression, surfaces, start.family, prior, ranks, ROUGH
        )
        needed, short = _needed_ranks(estimate.solution), _saturated(estimate.solution)
        room = int(MOST_UNKNOWNS - needed[~short].sum()) // max(int(short.sum()), 1)
        wider = min(2 * rank, most, room, len(points) - 1)
        if not short.any() or basis.rank < rank or wider < 1.25 * rank:
            return basis, regression, estimate
        rank, ranks = wider, np.where(short, wider, needed)
        variances, covariance = estimate.solution.prior.variances, regression.covariance
        del sites, regression, estimate  # Two bases at once would double the memory.


def _settled(
    regression: SurfaceRegression,
    surfaces: Floats,
    family: Family,
    prior: Prior,
    ranks: Ints,
    tolerance: float,
) -> tuple[SurfaceRegression, SurfaceFit]:
    """The surfaces and any covariance of the errors, each the best for the other."""
    estimate = regression.score(surfaces, family, prior, ranks, tolerance)
    for _ in range(MOST_TURNS if regression.structure else 0):
        regression, gain = regression.with_covariance_tuned(estimate)
        surfaces, family, solution, _ = estimate
        estimate = regression.score(surfaces, family, solution.prior, ranks, tolerance)
        if gain < SAME_COVARIANCE:
            break
    return regression, estimate


def _wide_prior(
    selected: SurfacePosterior, full: SurfacePosterior, moved: bool, is_serial: bool
) -> tuple[Floats, Ints]:
    """The variances that intervals rest on, and the functions that they need."""
    dropped = ~selected.prior.varying
    dropped[0] &= not moved  # At another origin, it was another intercept.
    finer = np.pad(selected.prior.variances[:, :-1], ((0, 0), (1, 0)))
    wide = selected.prior.variances + FINER_SHARE * finer
    wide += dropped[:, None] * full.prior.variances
    ranks = np.maximum(selected.equations.ranks, dropped * _needed_ranks(full))
    shares = np.where(dropped & selected.prior.present, HIDDEN_SHARE, 0.0)
    shares[0] = max(shares[0], is_serial)
    broad = np.minimum(full.equations.ranks, TREND_FUNCTIONS) * (shares > 0)
    return _with_hidden_trends(wide, shares, full.equations), np.maximum(ranks, broad)


def _with_hidden_trends(
    variances: Floats, shares: Floats, equations: Equations
) -> Floats:
    """Raised until each broadest function has this share of its sampling variance."""
    variances, broadest = variances.copy(), equations.spectra[:, 0]
    scale = min(TREND_SCALE, len(broadest) - 1)
    for j in np.flatnonzero(equations.ranks):
        first = equations.layout.starts[j] + 1
        if information := equations.gram[first, first]:
            lacking = max(shares[j] / information - variances[j] @ broadest, 0.0)
            variances[j, scale] += lacking / broadest[scale]
    return variances


def _padded(values: Floats, width: int) -> Floats:
    kept = values[:, :width]
    return np.pad(kept, ((0, 0), (0, width - kept.shape[1])))


def _saturated(solution: SurfacePosterior) -> Bools:
    equations = solution.equations
    return equations.layout.sums(solution.edf) > 1 + SATURATED * equations.ranks


def _needed_ranks(solution: SurfacePosterior) -> Ints:
    """Twice the functions that each surface uses, to leave its scale room to change."""
    equations = solution.equations
    used = equations.functions * (solution.beta != 0)
    last = np.maximum.reduceat(used, equations.layout.starts[:-1])
    return np.minimum(2 * last, equations.ranks)


def _best_origin(
    regression: SurfaceRegression,
    full: SurfaceFit,
    centred: SurfacePosterior,
    means: Floats,
) -> tuple[SurfaceRegression, SurfacePosterior, Floats]:
    """Measure the covariates whose coefficients vary from their means, or from zero.

    The prior takes the intercept's surface to be independent of the others, which can
    hold at only one origin. Zero is taken if it fits better, or makes the intercept
    constant and fits about as well.
    """
    moved, ranks = means * centred.prior.varying, _needed_ranks(centred)
    unchanged = regression, centred, np.zeros_like(means)
    spreads = np.linalg.norm(centred.surfaces()[:, 1:], axis=1)
    if np.abs(moved) @ spreads <= SLIGHT_MOVE * spreads[0]:
        return unchanged
    ranks[0] = max(ranks.max(), _needed_ranks(full.solution)[0])
    working = regression.working(regression.linear(full.surfaces), full.family)
    trials = []
    for x in (working.x, working.x + moved):
        equations = regression.sites.equations(working._replace(x=x), ranks)
        solution = tune_scales(equations, centred.prior, ranks > 0)
        # A constant's prior variance is set by its column, which the origin changes.
        sizes = np.log(solution.scale[equations.functions[solution.active] == 0])
        solution = without_weak_variation(solution)
        surfaces = solution.prior.varying.sum()
        trials.append(solution.likelihood + sizes.sum() - VARYING * surfaces)
    if trials[1] - trials[0] < (OWN_ORIGIN if solution.prior.varying[0] else -VARYING):
        return unchanged
    sample = replace(regression.sample, x=x)
    return replace(regression, sample=sample), solution, moved
