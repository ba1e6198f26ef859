"""Intervals for a new response, sized by how well held-out rows were predicted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._families import Family, Response
from .._families.predictive import Support, response_quantiles
from .._formula import Design
from .._rows import subsample
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.stored import stored
from .noise import Noise, fit_noise
from .weights import RowWeights

# Enough rows to know how the noise changes to within a few percent.
NOISE_ROWS = 10_000
# In that fit a residual counts for at most this many times the typical one.
LARGEST_RESIDUAL = 5.0
# Under a log link, one step finds a left-out mean only up to this factor from the fit.
LARGEST_FACTOR = 3.0
# Without the rows, errors are known at these chances: all of the usual levels' tails.
_TAIL = np.array([1e-6, 1e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3])
SAVED_CHANCES = np.sort([*_TAIL, *np.arange(1, 400) / 400, *(1 - _TAIL)])


@stored("Errors")
class Errors(NamedTuple):
    """Held-out errors, over the size that any ``noise`` gives them.

    Where noise is additive they have these ``quantiles`` at these ``chances``, and the
    residuals have this mean ``square``. Otherwise that is Pearson's dispersion.
    """

    noise: Noise | None
    square: float
    chances: Floats
    quantiles: Floats

    def thinned(self) -> Errors:
        """With nothing of any one row."""
        noise = self.noise and self.noise._replace(held_out=np.empty(0))
        if not len(self.chances):
            return self._replace(noise=noise)
        quantiles = np.interp(SAVED_CHANCES, self.chances, self.quantiles)
        return Errors(noise, self.square, SAVED_CHANCES, quantiles)


@stored("Predictive")
@dataclass(frozen=True, eq=False)
class Predictive:
    """Limits for a new response. ``errors`` gives those in the usable variables.

    They count bias, and already hold the errors of estimation of the fitted rows, whose
    variances are ``typical`` and at most the ``largest``. Only an excess widens an
    interval. A binary response has no ``support``.
    """

    family: Family
    support: Support | None
    usable: Bools
    errors: Callable[[Bools], Errors] | KnownErrors
    typical: float
    largest: float
    is_current: bool

    def thinned(self, needed: list[int]) -> Predictive:
        """With no rows. A row that lacks any other variable uses only the needed."""
        fewest = np.isin(np.arange(len(self.usable)), [*needed, len(self.usable) - 1])
        if self.support is None:
            nothing = Errors(None, 0.0, np.empty(0), np.empty(0))
            return replace(self, errors=KnownErrors(self.usable, nothing, nothing))
        each = (self.errors(self.usable & own).thinned() for own in (True, fewest))
        return replace(self, errors=KnownErrors(self.usable, *each))

    def limits(self, x: Floats, mean: Floats, variance: Floats, alpha: float) -> Floats:
        """Lower and upper, around ``mean``, whose own error has this ``variance``."""
        if self.support is None:
            return np.array([mean > 1 - alpha / 2, mean >= alpha / 2], dtype=float)
        tails, x = np.array([alpha / 2, 1 - alpha / 2]), np.column_stack([x, mean])
        found, rows = np.full((2, len(x)), np.nan), np.flatnonzero(np.isfinite(mean))
        limits = self._additive if self.family.has_additive_noise else self._by_law
        waiting = [(rows, self.usable)]
        # A row may lack a dropped variable that the noise follows. It then gets the
        # noise as the other variables explain it.
        while waiting:
            rows, usable = waiting.pop()
            noise = (errors := self.errors(usable)).noise
            for j in [feature.variable for feature in noise.features] if noise else []:
                if (gaps := np.isnan(x[rows, j])).any():
                    lacking = np.isnan(x[rows[gaps]]).all(axis=0)
                    waiting.append((rows[gaps], usable & ~lacking))
                    rows = rows[~gaps]
            size = noise(x[rows]) if noise else 1.0
            found[:, rows] = limits(errors, size, mean[rows], variance[rows], tails)
        return found

    def _additive(
        self,
        errors: Errors,
        size: Floats | float,
        mean: Floats,
        variance: Floats,
        tails: Floats,
    ) -> Floats:
        """From the residuals' own quantiles, so that no shape is assumed."""
        low, high = np.interp(tails, errors.chances, errors.quantiles)
        if noise := errors.square:
            # Doubt beyond that at any fitted row is not scaled down with the noise.
            beyond = np.maximum(variance - self.largest, 0)
            squares = size**2 * (noise + variance - beyond) + beyond
            size = np.sqrt(squares / (noise + self.typical))
        return np.array([mean + size * min(low, 0), mean + size * max(high, 0)])

    def _by_law(
        self,
        errors: Errors,
        size: Floats | float,
        mean: Floats,
        variance: Floats,
        tails: Floats,
    ) -> Floats:
        """From the family's law, where a ``size`` is a relative dispersion."""
        assert self.support is not None
        total = errors.square * size * self.family.variance(mean)
        excess = np.maximum(variance - self.typical, 0)
        if self.is_current:  # With more, the law would put all but a tail at zero.
            excess = np.minimum(excess, mean**2 / (4 * tails[0]))
        total += excess
        return response_quantiles(self.family, self.support, mean, total, tails)


@stored("KnownErrors")
class KnownErrors(NamedTuple):
    """Those in all of the ``usable`` variables, and in those that prediction needs."""

    usable: Bools
    in_all: Errors
    in_needed: Errors

    def __call__(self, usable: Bools) -> Errors:
        return self.in_all if np.array_equal(usable, self.usable) else self.in_needed


class HeldOut:
    """The errors of the fitted rows' leave-one-out means, ``held_out``."""

    def __init__(
        self,
        design: Design,
        family: Family,
        weights: RowWeights,
        fitted: Floats,
        held_out: Floats,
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
        self._errors: dict[bytes, Errors] = {}

    def predictive(self, variances: Floats) -> Predictive:
        """Given those of the means at a sample of the fitted rows."""
        design, family, support = self.design, self.family, None
        if not family.is_binary(Response.of(design)):
            support = Support.of(family, design.y, design.weights)
        usable = ~np.isin(np.arange(design.x.shape[1] + 1), design.formula.grouping)
        sizes = float(np.nanmean(variances)), float(np.nanmax(variances))
        return Predictive(family, support, usable, self, *sizes, self.is_current)

    def __call__(self, usable: Bools) -> Errors:
        """In those that are ``usable`` of the variables and the fitted mean."""
        if (key := usable.tobytes()) not in self._errors:
            self._errors[key] = self._beside(self._noise(usable))
        return self._errors[key]

    def _beside(self, noise: Noise | None) -> Errors:
        rows, sizes = (self.sample, noise.held_out) if noise else (self.rows, 1.0)
        if not self.family.has_additive_noise:
            return Errors(noise, self._dispersion(rows, sizes), *np.empty((2, 0)))
        residuals = self.design.y[rows] - self.held_out[rows]
        chances = np.arange(1, len(rows) + 1) / (len(rows) + 1)
        square = float(np.mean(residuals**2))
        return Errors(noise, square, chances, np.sort(residuals / sizes))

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
        design, rows = self.design, self.sample
        return fit_noise(
            np.column_stack([design.x[rows], self.fitted[rows]]),
            np.flatnonzero(usable),
            np.array([*(v.is_factor for v in design.formula.variables), False]),
            *self._sizes(),
            None if self.units is None else self.units[rows],
            self.is_current,
        )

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
