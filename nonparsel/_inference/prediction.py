"""Intervals for a new response, sized by how well held-out rows were predicted."""

import numpy as np

from .._families import Family, Response
from .._families.predictive import response_quantiles
from .._formula import Design
from .._rows import subsample
from .._runtime.arrays import Bools, Floats, Ints
from .noise import Noise, fit_noise
from .weights import RowWeights

# Enough rows to know how the noise changes to within a few percent.
NOISE_ROWS = 10_000
# In that fit a residual counts for at most this many times the typical one.
LARGEST_RESIDUAL = 5.0
# Under a log link, one step finds a left-out mean only up to this factor from the fit.
LARGEST_FACTOR = 3.0


class Predictive:
    """The errors of the fitted rows' leave-one-out means, ``held_out``.

    They count bias, and already hold the errors of estimation of the fitted rows, whose
    ``variances`` are known for a sample. Only an excess over those widens an interval.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        weights: RowWeights,
        fitted: Floats,
        held_out: Floats,
        variances: Floats,
    ) -> None:
        self.design, self.family = design, family
        self.is_current = weights.plan.is_centred
        if self.is_current and family.link == "log":
            limits = fitted / LARGEST_FACTOR, fitted * LARGEST_FACTOR
            held_out = np.clip(held_out, *limits)
        self.fitted, self.held_out = fitted, held_out
        order, self.units = weights.order, weights.units
        self.rows = order[np.isfinite(held_out + fitted)[order]]
        self.sample = subsample(self.rows, NOISE_ROWS, "strides")
        self.typical, self.largest = np.nanmean(variances), np.nanmax(variances)
        self._noises: dict[bytes, Noise | None] = {}

    def limits(self, x: Floats, mean: Floats, variance: Floats, alpha: float) -> Floats:
        """Lower and upper, around ``mean``, whose own error has this ``variance``."""
        if self.family.is_binary(Response.of(self.design)):
            return np.array([mean > 1 - alpha / 2, mean >= alpha / 2], dtype=float)
        tails, x = np.array([alpha / 2, 1 - alpha / 2]), np.column_stack([x, mean])
        found, rows = np.full((2, len(x)), np.nan), np.flatnonzero(np.isfinite(mean))
        limits = self._additive if self.family.has_additive_noise else self._by_law
        grouping = self.design.formula.grouping
        waiting = [(rows, ~np.isin(np.arange(x.shape[1]), grouping))]
        # A row may lack a dropped variable that the noise follows. It then gets the
        # noise as the other variables explain it.
        while waiting:
            rows, usable = waiting.pop()
            noise = self._noise(usable)
            for j in [feature.variable for feature in noise.features] if noise else []:
                if (gaps := np.isnan(x[rows, j])).any():
                    lacking = np.isnan(x[rows[gaps]]).all(axis=0)
                    waiting.append((rows[gaps], usable & ~lacking))
                    rows = rows[~gaps]
            own, sizes = (self.sample, noise.held_out) if noise else (self.rows, 1.0)
            size = noise(x[rows]) if noise else 1.0
            found[:, rows] = limits(own, sizes, size, mean[rows], variance[rows], tails)
        return found

    def _additive(
        self,
        rows: Ints,
        sizes: Floats | float,
        size: Floats | float,
        mean: Floats,
        variance: Floats,
        tails: Floats,
    ) -> Floats:
        """From the residuals over their ``sizes``, so that no shape is assumed."""
        residuals = self.design.y[rows] - self.held_out[rows]
        low, high = np.quantile(residuals / sizes, tails, method="weibull")
        if noise := float(np.mean(residuals**2)):
            # Doubt beyond that at any fitted row is not scaled down with the noise.
            beyond = np.maximum(variance - self.largest, 0)
            squares = size**2 * (noise + variance - beyond) + beyond
            size = np.sqrt(squares / (noise + self.typical))
        return np.array([mean + size * min(low, 0), mean + size * max(high, 0)])

    def _by_law(
        self,
        rows: Ints,
        sizes: Floats | float,
        size: Floats | float,
        mean: Floats,
        variance: Floats,
        tails: Floats,
    ) -> Floats:
        """From the family's law, where ``sizes`` are relative dispersions."""
        design, family = self.design, self.family
        total = self._dispersion(rows, sizes) * size * family.variance(mean)
        excess = np.maximum(variance - self.typical, 0)
        if self.is_current:  # With more, the law would put all but a tail at zero.
            excess = np.minimum(excess, mean**2 / (4 * tails[0]))
        total += excess
        return response_quantiles(family, design.y, design.weights, mean, total, tails)

    def _dispersion(self, rows: Ints, sizes: Floats | float) -> float:
        """Pearson's, weighted by spread so that means near zero do not sway it.

        Nor does a huge mean, except in draws from before format version 3.
        """
        y, mean = self.design.y[rows], self.held_out[rows]
        unit = self.family.variance(mean)
        weights = np.sqrt(unit)
        if self.is_current:
            weights = np.minimum(weights, np.median(weights))
        return float(np.average((y - mean) ** 2 / (unit * sizes), weights=weights))

    def _noise(self, usable: Bools) -> Noise | None:
        """In those that are ``usable`` of the variables and the fitted mean."""
        if (key := usable.tobytes()) not in self._noises:
            design, rows = self.design, self.sample
            self._noises[key] = fit_noise(
                np.column_stack([design.x[rows], self.fitted[rows]]),
                np.flatnonzero(usable),
                np.array([*(v.is_factor for v in design.formula.variables), False]),
                *self._sizes(),
                None if self.units is None else self.units[rows],
            )
        return self._noises[key]

    def _sizes(self) -> tuple[Floats, Floats, Floats | float]:
        """The residuals' sizes, their weights, and the most that each may count for."""
        family, mean = self.family, self.held_out[self.sample]
        residuals = self.design.y[self.sample] - mean
        if family.has_additive_noise:
            return np.abs(residuals), np.ones(len(mean)), LARGEST_RESIDUAL
        # Only a squared Pearson residual has one mean under every law. Where events are
        # rare it is mostly small and now and then huge, and so says less.
        unit = family.variance(mean)
        rarer = np.minimum(mean, 1 - mean) if family.is_probability else mean
        skew = 1 + self._dispersion(self.sample, 1.0) * unit / rarer**2
        return residuals**2 / unit, 1 / skew, LARGEST_RESIDUAL**2 * skew
