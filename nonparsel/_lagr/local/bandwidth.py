"""Choose the bandwidth by an information criterion (Brooks 2015, section 4.2.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.lagr import WindowFits
from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from ..space import distinct
from .dependence import ErrorCovariance
from .estimator import LocalModel, Sample, fit_locations, kept_groups
from .neighbours import Bandwidth, Neighbours

GRID_RATIO = 1.5  # in rows inside a window
# Halvings of the grid's step, which leave the bandwidth within 5%.
REFINEMENTS = 3
# A share of one would need an infinite radius.
WIDEST_SHARE = 0.95
# More locations hardly move the best bandwidth, and each costs a fit a trial.
MOST_LOCATIONS = 2000
# A fit that spends more than this many degrees of freedom a row is never chosen.
MOST_DF = 1 / 3
# Past this sum of weights a trial is slow, so a criterion that keeps rising ends it.
SLOW_WINDOW = 2000


@stored("LAGRTrial")
class Trial(NamedTuple):
    """One bandwidth's score."""

    bandwidth: float
    criterion: float
    edf: float
    deviance: float
    admissible: bool
    weight: float  # the mean sum of kernel weights
    inclusion: tuple[float, ...]  # for each group, the share of rows that keep it


@stored("LAGRSearch")
@dataclass(frozen=True, eq=False)
class BandwidthSearch:
    """The trials by rising bandwidth, the best, and the locations that scored them."""

    trials: tuple[Trial, ...]
    best: float
    edge: str  # "narrowest", "widest" or ""
    locations: int


def search_bandwidth(
    sample: Sample,
    model: LocalModel,
    neighbours: Neighbours,
    kind: str,
    kernel: str,
    seed: int = 0,
    runner: Runner = SERIAL,
    errors: ErrorCovariance | None = None,
) -> BandwidthSearch:
    """Score a grid over the whole range, then halve the steps beside the best.

    The criterion can have several minima, so nothing is inferred from its slope.
    """
    centres, places = distinct(neighbours.points)
    grid = _grid(model, neighbours, centres, kind, kernel)
    centres, places = scoring_locations(centres, places, seed)
    quiet = Runner(runner.n_jobs, progress=False)

    def score(value: float) -> Trial:
        bandwidth = Bandwidth(kind, value, kernel)
        fits, hat = fit_locations(sample, model, neighbours, bandwidth, centres, quiet)
        cost = df_cost(errors, sample, model, neighbours, bandwidth, fits, places)
        return score_fits(sample, model, value, fits, places, hat, cost)

    trials: list[Trial] = []
    for trial in Runner(1, runner.progress).map(score, grid, "Bandwidths"):
        trials.append(trial)
        last = [t.criterion for t in trials[-4:] if t.admissible]
        if trial.weight > SLOW_WINDOW and len(last) == 4 and last == sorted(last):
            break
    trials = _refine(trials, score, whole=kind == "neighbors")
    place = _best(trials)
    edge = "widest" if place == len(trials) - 1 else ""
    if not edge and not any(t.admissible for t in trials[:place]):
        edge = "narrowest"
    return BandwidthSearch(tuple(trials), trials[place].bandwidth, edge, len(centres))


def df_cost(
    errors: ErrorCovariance | None,
    sample: Sample,
    model: LocalModel,
    neighbours: Neighbours,
    bandwidth: Bandwidth,
    fits: WindowFits,
    places: Ints,
) -> float:
    """What a degree of freedom counts as: one, unless the rows are dependent."""
    if errors is None:
        return 1.0
    rows = np.flatnonzero(places >= 0)
    kept = fits.coefficients[places[rows], :, 0] != 0
    return errors.inflation(sample.x, kept, rows, model.degree, neighbours, bandwidth)


def scoring_locations(centres: Floats, places: Ints, seed: int) -> tuple[Floats, Ints]:
    """The locations that score a bandwidth, and each row's place among them or -1."""
    if len(centres) <= MOST_LOCATIONS:
        return centres, places
    chosen = subsample(
        np.arange(len(centres)), MOST_LOCATIONS, np.random.default_rng(seed)
    )
    renumbered = np.full(len(centres), -1)
    renumbered[chosen] = np.arange(MOST_LOCATIONS)
    return centres[chosen], renumbered[places]


def score_fits(
    sample: Sample,
    model: LocalModel,
    bandwidth: float,
    fits: WindowFits,
    places: Ints,
    leverage: Floats,
    cost: float = 1.0,
) -> Trial:
    """Score the fits. Row i lies at ``places[i]``, or at no fitted location if -1.

    The degrees of freedom are the trace of the hat matrix given each window's kept
    groups. Under "aic" they are the approximation of section 4.2.3. In the criterion
    each counts as ``cost`` of them.
    """
    rows = np.flatnonzero(places >= 0)
    at, scale = places[rows], len(places) / len(rows)
    eta = np.einsum("ij,ij->i", sample.x[rows], fits.coefficients[at, :, 0])
    mu = model.family.mean(eta + sample.offset[rows])
    deviances = model.family.deviances(sample.response.take(rows), mu)
    deviance = scale * float(sample.weights[rows] @ deviances)
    edf = trace = scale * float(leverage[rows].sum())
    if model.criterion == "aic":
        edf = scale * float((fits.df / fits.weight)[at].sum())
    value = information_criterion(sample, model, deviance, cost * edf)
    return Trial(
        bandwidth,
        value,
        edf,
        deviance,
        trace <= MOST_DF * len(places) and math.isfinite(value),
        float(fits.weight.mean()),
        tuple(kept_groups(model, fits.coefficients[at, :, 0]).mean(axis=0).tolist()),
    )


def information_criterion(
    sample: Sample, model: LocalModel, deviance: float, edf: float
) -> float:
    """Minus twice the log-likelihood, plus the penalty for ``edf``.

    As in mgwr, a Gaussian likelihood has its constant, and the others are deviances.
    The dispersion is profiled out. For counts and shares it is held at 1 or more.
    """
    count = len(sample.y)
    dispersion = 1.0
    if model.family.has_dispersion:
        # An exact fit leaves only rounding, which must not rank the bandwidths.
        spread = np.var(sample.y) if model.family.has_additive_noise else 1.0
        floor = 1e-13 * spread * sample.weights.sum() or 1e-300
        deviance = max(deviance, floor)
        dispersion = deviance / count
        edf += 1
    elif model.overdispersed:
        dispersion = max(deviance / count, 1.0)
    fit = deviance / dispersion + count * math.log(dispersion)
    if model.family.has_additive_noise:
        fit += count * math.log(2 * math.pi) - float(np.log(sample.weights).sum())
    if model.criterion == "bic":
        return fit + math.log(count) * edf
    if model.criterion == "aic":
        return fit + 2 * edf
    return fit + 2 * edf * count / (count - edf - 1) if edf < count - 1 else math.inf


def _grid(
    model: LocalModel, neighbours: Neighbours, centres: Floats, kind: str, kernel: str
) -> list[float]:
    """From windows with few more rows than coefficients, to an all but global fit."""
    rows, needed = len(neighbours.points), model.parameters(neighbours) + 1
    ratio = GRID_RATIO
    if kind == "share":
        low, high = needed / rows, WIDEST_SHARE
    elif kind == "neighbors":
        low, high = max(needed / 2 if kernel == "gaussian" else 2 * needed, 2), rows
    else:
        low = 1.01 * float(neighbours.least_radius(centres, needed, kernel).max())
        # Where each location has rows enough, start before windows begin to overlap.
        apart = Neighbours(centres, neighbours.sphere).least_radius(centres, 2, kernel)
        low, high = low or float(np.median(apart)), 2 * neighbours.diameter()
        ratio **= 1 / min(neighbours.points.shape[1], 2)
    if low >= high:
        return [high]
    count = min(1 + math.ceil(math.log(high / low, ratio) - 1e-9), 40)
    values = np.geomspace(low, high, max(count, 2))
    return np.unique(values.round() if kind == "neighbors" else values).tolist()


def _refine(
    trials: list[Trial], score: Callable[[float], Trial], whole: bool
) -> list[Trial]:
    for _ in range(REFINEMENTS):
        place = _best(trials)
        tried = {trial.bandwidth for trial in trials}
        beside = [t.bandwidth for t in trials[max(place - 1, 0) : place + 2]]
        between = np.sqrt(np.multiply(beside[:-1], beside[1:]))
        values = set((between.round() if whole else between).tolist()) - tried
        trials = sorted([*trials, *map(score, values)])
    return trials


def _best(trials: list[Trial]) -> int:
    """The position of the best admissible trial; the widest of equals, or of none."""
    scores = np.array([t.criterion if t.admissible else np.inf for t in trials])
    return int(np.flatnonzero(scores <= scores.min() + 1e-6)[-1])
