"""A gamma distribution for the bandwidth, by empirical Bayes (Brooks 2015, 4.3)."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv

from ..._inference import RowWeights
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from ..problem import LAGRProblem
from ..space import distinct
from .bandwidth import BandwidthSearch, score_fits, scoring_locations
from .neighbours import Bandwidth
from .refitting import Refitter, reweighted

# Enough for the two moments of the gamma law. Each costs a search.
REPLICATES = 24
# The criterion is jagged, so its minimum is that of a parabola over this range.
SPAN = np.log(1.5) * np.linspace(-1, 1, 5)
# A criterion with no clear minimum gives this coefficient of variation.
MOST_VARIATION = 0.5


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """Bootstrapped bandwidths, their gamma, and the range that the search admitted."""

    bandwidths: Floats
    shape: float
    scale: float
    limits: tuple[float, float]

    def strata(self, count: int) -> Floats:
        """The medians of ``count`` equally likely slices of the distribution."""
        middles = (np.arange(count) + 0.5) / count
        return np.clip(self.scale * gammaincinv(self.shape, middles), *self.limits)


def estimate_hyperprior(
    problem: LAGRProblem, search: BandwidthSearch, weights: RowWeights, runner: Runner
) -> Hyperprior:
    """Find the best bandwidth again under clustered weights, and match two moments."""
    admitted = [t.bandwidth for t in search.trials if t.admissible] or [search.best]
    limits = min(admitted), max(admitted)
    plan = dataclasses.replace(
        weights.plan, scheme="clustered", seed=weights.plan.seed + 1
    )
    clustered = RowWeights(plan, weights.order)
    matrix = np.array([clustered[draw] for draw in range(REPLICATES)])

    values = np.clip(search.best * np.exp(SPAN), *limits)
    whole = problem.settings.bandwidth_type == "neighbors"
    values = np.unique(values.round() if whole else values)
    centres, places = distinct(problem.neighbours.points)
    centres, places = scoring_locations(centres, places, problem.settings.seed)
    task = partial(_criteria, problem, centres, places, matrix)
    criteria = np.array(list(runner.map(task, values.tolist(), "Bandwidths")))
    shifts = _minimum_shifts(np.log(values), criteria, clustered.stretch)

    bandwidths = search.best * np.exp(shifts)
    variance = delta_variance(matrix, bandwidths) if shifts.any() else np.inf
    mean = float(bandwidths.mean())
    variance = float(
        np.clip(variance, (1e-3 * mean) ** 2, (MOST_VARIATION * mean) ** 2)
    )
    stretched = mean * np.exp(clustered.stretch * (shifts - shifts.mean()))
    return Hyperprior(stretched, mean**2 / variance, variance / mean, limits)


def delta_variance(weights: Floats, estimates: Floats) -> float:
    """Efron's (2014) sum of squared covariances; ``weights`` is draws by rows.

    The covariances are divided by the weights' variance, which makes them influences.
    With few draws their own noise inflates the sum by 1 + rows / (draws - 1).
    """
    draws, rows = weights.shape
    centred = weights - weights.mean(axis=0)
    influences = (estimates - estimates.mean()) @ centred / np.sum(centred**2) * rows
    return float(influences @ influences / (1 + rows / (draws - 1)))


def _criteria(
    problem: LAGRProblem, centres: Floats, places: Ints, weights: Floats, value: float
) -> Floats:
    """The criterion at one bandwidth, under the data's weights and then each draw's."""
    settings = problem.settings
    bandwidth = Bandwidth(settings.bandwidth_type, value, settings.kernel)
    refit, criteria = Refitter(problem, centres, bandwidth, hold=True), []
    for row_weights in [np.ones(len(places)), *weights]:
        sample = reweighted(problem.sample, row_weights)
        fits, leverage = refit(sample)
        trial = score_fits(sample, problem.model, value, fits, places, leverage)
        criteria.append(trial.criterion)
    return np.array(criteria)


def _minimum_shifts(logs: Floats, criteria: Floats, stretch: float) -> Floats:
    """How far each draw's tilt of the criterion moves its minimum, in log bandwidth."""
    if len(logs) < 3 or not np.isfinite(criteria).all():
        return np.zeros(REPLICATES)
    curvatures, slopes, _ = np.polyfit(logs - logs.mean(), criteria, 2)
    tilts = slopes[1:] - slopes[0]
    curvature = max(2 * curvatures[0], stretch * tilts.std() / MOST_VARIATION)
    return -tilts / curvature if curvature > 0 else np.zeros(REPLICATES)
