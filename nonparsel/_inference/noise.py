"""How the size of the noise changes from row to row.

Its log is a sum of curves, in those variables for which the residuals' sizes give clear
evidence. They are fitted as a gamma model with a log link, with REML variances.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._penalized import Blocks, Dense, NormalPosterior, variance_bounds
from .._penalized.evidence import spectra_outside
from .._penalized.reml import ROUGH, reml
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.stored import stored

# A curve has so many cosines of its variable's ranks, whose sizes fall at this power:
# midway between a smooth curve's and a step's.
COSINES, DECAY = 12, 1.5
# Ranks are interpolated between these, which are evenly spaced in their normal scores.
RANKS = np.concatenate([[0], ndtr(np.linspace(-3.5, 3.5, 141)), [1]])
# A factor's rarer levels share the common size.
MOST_LEVELS = 30
# The variables that look best alone are fitted together.
MOST_CANDIDATES = 16
# A variable needs this log Bayes factor, beyond the log of the number of variables.
# Even noise then passes for uneven in about 3% of data sets.
EVIDENCE = 1.5
# Ratios of signal to noise at which that Bayes factor is tried.
RATIOS = np.geomspace(0.3, 1e5, 23)
# Fewer residuals say nothing of how their size changes.
FEWEST_ROWS = 20
# The steps stop once no row's size moves by this share.
MOST_STEPS, TOLERANCE = 25, 0.01


@stored("NoiseFeature")
class Feature(NamedTuple):
    """A variable's sorted ``values``, each with its mid-rank; a factor has no ranks."""

    variable: int
    values: Floats
    ranks: Floats | None

    def thinned(self) -> Feature:
        if self.ranks is None or len(self.ranks) <= len(RANKS):
            return self
        places = np.unique(self.ranks[:-1].searchsorted(RANKS))
        return Feature(self.variable, self.values[places], self.ranks[places])

    def __call__(self, x: Floats) -> Floats:
        """Columns by rows. Past the fitted values they are flat."""
        column = x[:, self.variable]
        if self.ranks is None:
            return (column == self.values[:, None]) * 1.0
        ranks, waves = (
            np.interp(column, self.values, self.ranks),
            np.arange(COSINES) + 1,
        )
        cosines = np.cos(np.pi * waves[:, None] * ranks) / waves[:, None] ** DECAY
        return np.vstack([ndtri(ranks), cosines])


@stored("NoiseCurves")
class Noise(NamedTuple):
    """``held_out`` has each fitted row's relative size, had it been left out."""

    features: Sequence[Feature]
    intercept: float
    beta: Floats
    held_out: Floats

    def __call__(self, x: Floats) -> Floats:
        """The relative size at these rows."""
        logs, start = np.full(len(x), self.intercept), 0
        for feature in self.features:
            columns = feature(x)
            logs += self.beta[start : start + len(columns)] @ columns
            start += len(columns)
        return np.exp(logs)


def fit_noise(
    x: Floats,
    variables: Ints,
    is_factor: Bools,
    sizes: Floats,
    weights: Floats,
    largest: Floats | float,
    units: Ints | None = None,
    is_thinned: bool = True,
) -> Noise | None:
    """The mean of ``sizes`` along these columns of ``x``; None if it is even.

    A size counts for at most ``largest`` times its mean, so that one wild row is no
    evidence. If rows of the same ``units`` have like sizes, more evidence is needed.
    """
    if len(sizes) < FEWEST_ROWS or not sizes.any():
        return None
    sizes, logs = sizes / np.average(sizes, weights=weights), np.zeros(len(sizes))
    features = [_feature(x, j, is_factor[j]) for j in variables.tolist()]
    features = [feature for feature in features if len(feature.values) > 1]
    if not features:
        return None
    if is_thinned:  # Draws from before format version 3 keep every value.
        features = [feature.thinned() for feature in features]
    needed = EVIDENCE + np.log(len(features))
    if units is not None:
        scores = weights * (np.minimum(sizes, largest) - 1)
        scores -= scores.mean()
        design_effect = np.sum(np.bincount(units, scores) ** 2) / (
            scores @ scores + 1e-9
        )
        needed *= max(design_effect, 1.0)
    features = _likeliest(features, x, np.minimum(sizes, largest), weights)
    parts = [feature(x) for feature in features]
    columns = Dense(Blocks([len(part) for part in parts]), np.vstack(parts))
    theta, none = np.zeros(len(parts)), np.zeros(len(parts), dtype=bool)
    for _ in range(MOST_STEPS):
        working = logs + np.minimum(sizes / np.exp(logs), largest) - 1
        problem = columns.least_squares(working, weights)
        bounds = variance_bounds(problem.traces, none, ~none, (1e-6, np.inf))
        model = reml(problem, bounds, theta, tolerance=ROUGH)
        theta, best = model.fit.theta.copy(), (needed, -1, 0.0)
        for group in spectra_outside(problem, model, theta == 0):
            variances = bounds.unit[group.terms, None] * RATIOS
            factors = group.log_bayes_factors(variances, model.dispersion)
            k, at = np.unravel_index(factors.argmax(), factors.shape)
            best = max(best, (factors[k, at], group.terms[k], variances[k, at]))
        before, logs = logs, model.fit.intercept + columns.times(model.fit.beta)
        if best[1] >= 0:
            theta[best[1]] = best[2]
        elif not theta.any() or np.abs(logs - before).max() < TOLERANCE:
            break
    if not len(model.terms):
        return None
    leverages = weights * NormalPosterior(problem, model.fit).variance(columns.xt.T)
    held_out = logs - (working - logs) * leverages / np.maximum(1 - leverages, 0.5)
    return Noise(
        tuple(features[k] for k in model.terms),
        model.fit.intercept,
        model.laplace.fit.beta,
        np.exp(held_out),
    )


def _feature(x: Floats, j: int, is_factor: bool) -> Feature:
    values, counts = np.unique(x[:, j], return_counts=True)
    if is_factor:
        return Feature(
            j, values[np.argsort(-counts, kind="stable")[:MOST_LEVELS]], None
        )
    # Values that differ only by rounding are tied.
    starts = np.flatnonzero(
        np.diff(values, prepend=-np.inf) > 1e-12 * np.abs(values).max()
    )
    counts = np.add.reduceat(counts, starts)
    return Feature(j, values[starts], (counts.cumsum() - counts / 2) / len(x))


def _likeliest(
    features: list[Feature], x: Floats, sizes: Floats, weights: Floats
) -> list[Feature]:
    if len(features) <= MOST_CANDIDATES:
        return features
    scores = weights * (sizes - np.average(sizes, weights=weights))

    def strength(feature: Feature) -> float:
        columns = feature(x)
        columns -= columns.mean(axis=1, keepdims=True)
        gram = columns * weights @ columns.T
        excess = np.sum((columns @ scores) ** 2) - gram.trace() * np.mean(
            scores**2 / weights
        )
        return float(excess / np.linalg.norm(gram))

    return sorted(features, key=strength, reverse=True)[:MOST_CANDIDATES]
