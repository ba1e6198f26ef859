"""The working model: a likelihood near a fit, as weighted least squares.

It alone reads the rows. Given any columns it returns sums, and whatever is not a
coefficient of those columns is its own affair and is profiled out of them: the
intercept, a baseline hazard, random effects, the errors' covariance. Its methods take
columns and coefficients and never an array of rows, so a case may keep its rows
anywhere, and may have cut points or several linear predictors.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._families import Family, Response
from .._families.survival.risk import RiskSets
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .columns import Columns, Dense
from .gram import Fit, Laplace, LeastSquares, Tall, lower_times
from .scores import Noise, Scores
from .unit_noise import (
    PRIOR_UNITS,
    deciding_coefficients,
    few_units,
    inflation,
    moved_units,
    noise_ratio,
)

# The real curvature is found by differences over this step in the linear predictor,
# and is kept above this share of the expected, since it can be negative.
DIFFERENCE, LEAST_CURVATURE = 1e-4, 1e-3
# A residual is divided by one less its leverage (HC3), which is held to this.
HC3_LEVERAGE = 0.95
# A column with less than this share of its squares left within the risk sets has only
# rounding errors there: some ten thousand times a float's precision.
LEAST_WITHIN = 1e-12
# This only trades memory for speed.
CHUNK_CELLS = 1 << 19


@dataclass(frozen=True, eq=False)
class Observations:
    """All that a likelihood needs of the rows, but for their columns."""

    response: Response
    weights: Floats
    offset: Floats
    family: Family

    @property
    def rows(self) -> int:
        return len(self.response)

    @property
    def has_intercept(self) -> bool:
        return self.family.has_intercept

    def deviance_at(self, eta: Floats) -> float:
        return self.family.loss(self.response, self.family.mean(eta), self.weights)

    def at(
        self, eta: Floats, barrier: float = 0.0, observed: bool = False
    ) -> IndependentRows:
        """The working model near ``eta``, which has the offset in it."""
        case = RiskSetRows if self.family.is_survival else IndependentRows
        if self.response.is_divided:
            case = DividedRows if self.response.cluster is None else ClusteredRows
        return case(self, eta, barrier, observed)


class WorkingModel(ABC):
    data: Observations
    #: The linear predictor that it is near, with the offset and any random effects.
    eta: Floats

    @abstractmethod
    def sums(self, columns: Columns) -> LeastSquares:
        """The Gram matrix and the scores of these columns."""

    def extended(self, known: Tall, columns: Columns) -> Tall:
        """`sums`, where those of the first columns are ``known``."""
        return self.sums(columns).tall()

    @abstractmethod
    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        """How the independent units' scores vary, at a fit of these columns."""

    def information(self, columns: Columns) -> Tall:
        """`sums`, with the exact curvature where that only approximates it."""
        return self.sums(columns).tall()

    @abstractmethod
    def noise_ratios(
        self, columns: Columns, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        """For each block, the sandwich's variance of its scores over the model's.

        None is below one. A case may read only the rows of the ``sample``.
        """

    @property
    @abstractmethod
    def weights(self) -> Floats:
        """Each row's curvature, were it independent of the others."""

    @abstractmethod
    def gradient(self, fitted: Floats) -> Floats:
        """Each row's, which gives the scores of columns too many to be summed."""

    @property
    def count(self) -> int:
        """Of the rows, of which ``data`` may hold only a sample."""
        return self.data.rows

    def compared(self, columns: Columns) -> Columns:
        """The columns as they set each row apart from those it is compared with."""
        return columns

    @cached_property
    def deviance(self) -> float:
        return self.data.deviance_at(self.eta)


@dataclass(frozen=True, eq=False)
class IndependentRows(WorkingModel):
    """With a ``barrier``, a log barrier of that weight keeps ``eta`` in its domain.

    The curvature is the expected one, unless it is ``observed``.
    """

    data: Observations
    eta: Floats
    barrier: float = 0.0
    observed: bool = False

    def sums(self, columns: Columns) -> LeastSquares:
        return columns.least_squares(*self.linearised, self.data.has_intercept)

    def extended(self, known: Tall, columns: Columns) -> Tall:
        sums = columns.later_sums(*self.linearised, known.blocks.width)
        return known.extended(columns.blocks, sums)

    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        each, every = np.sqrt(self.weights) * noise.rows, np.arange(self.data.rows)
        meat = columns.sums(each, each**2, [every])[0, :-1, :-1]
        return Scores(meat, 0 * meat, partial(_moved_scores, columns, each))

    def noise_ratios(
        self, columns: Columns, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        layout, fit, factor = columns.blocks, laplace.fit, laplace.inverse_factor
        ratios = np.ones(len(layout))
        if self.data.family.has_known_noise(self.data.response):
            return ratios
        response, weights = (values[sample] for values in self.linearised)
        xt = columns.matrix(sample)
        errors = (response - fit.intercept - fit.beta @ xt) ** 2 * weights
        xt -= (xt @ weights / weights.sum())[:, None]
        xt *= np.sqrt(weights)
        whitened = lower_times(factor * layout.spread(np.sqrt(fit.theta)), xt)
        leverages = np.einsum("ij,ij->j", whitened, whitened)
        errors /= (1 - np.minimum(leverages, HC3_LEVERAGE)) ** 2
        for k, start in enumerate(layout.starts[:-1]):
            own = np.linalg.qr(factor[start:, layout[k]]).Q.T @ whitened[start:]
            influence = np.einsum("ij,ij->j", own, own)
            ratios[k] = influence @ errors / (influence.sum() * errors.mean() + 1e-300)
        return np.maximum(ratios, 1.0)

    @property
    def weights(self) -> Floats:
        return self.linearised[1]

    def gradient(self, fitted: Floats) -> Floats:
        return self.weights * (self.linearised[0] - fitted)

    @cached_property
    def linearised(self) -> tuple[Floats, Floats]:
        """The working response, without the offset, and the working weights."""
        data, eta, family = self.data, self.eta, self.data.family
        weights, residuals = family.weighted_working(data.response, eta, data.weights)
        if self.barrier:
            up, down = 1 / family.slack(data.response, eta)
            gradient = weights * residuals + self.barrier * (up - down)
            weights = weights + self.barrier * (up**2 + down**2)
            residuals = gradient / weights
        elif self.observed:
            step = DIFFERENCE
            if family.is_robust:  # The linear predictor has the response's units.
                step *= float(np.abs(residuals).mean()) or 1.0
            below, above = (
                np.multiply(*family.working(data.response, eta + shift))
                for shift in (-step, step)
            )
            real = np.maximum((below - above) / (2 * step), LEAST_CURVATURE * weights)
            weights, residuals = real, weights * residuals / real
        return eta - data.offset + residuals, data.weights * weights


class RiskSetRows(IndependentRows):
    """Rows that meet in risk sets, so that the curvature is not diagonal."""

    def sums(self, columns: Columns) -> LeastSquares:
        """With the full curvature, and the same value and slope at ``eta``."""
        squares, factor = super().sums(columns), self.off_diagonal
        # A fit with more columns than rows keeps to the diagonal, which overstates the
        # curvature and so only takes more steps.
        if not isinstance(squares, Tall) or not squares.blocks.width or factor is None:
            return squares
        totals, linear = squares.totals, self.eta - self.data.offset
        shared = -np.outer(totals.x_mean, factor.sum(axis=0))
        for rows in row_chunks(columns, self.data.rows):
            shared += columns.matrix(rows) @ factor[rows]
        fitted = (linear - np.average(linear, weights=self.linearised[1])) @ factor
        return dataclasses.replace(
            squares,
            totals=totals._replace(squares=totals.squares - float(fitted @ fitted)),
            xwy=squares.xwy - shared @ fitted,
            gram=squares.gram - shared @ shared.T,
        )

    def extended(self, known: Tall, columns: Columns) -> Tall:
        return self.sums(columns).tall()

    def information(self, columns: Columns) -> Tall:
        plain, (sets, xt) = super().sums(columns).tall(), self._at_risk(columns)
        means = np.array([sets.means(line) for line in xt]).reshape(len(xt), -1)
        means = (means - plain.totals.x_mean[:, None]) * np.sqrt(sets.step_weights)
        return dataclasses.replace(plain, gram=plain.gram - means @ means.T)

    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        """Those of Lin and Wei (1989), in which the constant has none.

        The ``noise`` of the rows is what is added to them.
        """
        modelled = np.pad(self.information(columns).gram, (0, 1))
        sets, xt = self._at_risk(columns)
        each = np.array([*map(sets.score_residuals, xt), np.zeros(self.data.rows)])
        # Rows with no events of their own kind show no noise, so the model has its say.
        share = 0.0 if noise.is_separated else noise.share
        each *= self._score_weights * np.sqrt(share)
        xt = self.compared(columns).matrix(np.arange(self.data.rows))
        centred = xt - np.average(xt, axis=1, weights=self.weights)[:, None]
        added = centred * np.sqrt(share * self.weights) * noise.rows
        rest = (1 - share) * modelled + np.pad(added @ added.T, (0, 1))
        return Scores(each @ each.T + rest, rest, partial(np.matmul, each))

    @cached_property
    def _score_weights(self) -> Floats:
        return self.data.weights

    def _at_risk(self, columns: Columns) -> tuple[RiskSets, Floats]:
        return self.sets, columns.matrix(np.arange(self.data.rows))

    @cached_property
    def sets(self) -> RiskSets:
        data = self.data
        return RiskSets(data.response, data.family.mean(self.eta), data.weights)

    @cached_property
    def off_diagonal(self) -> Floats | None:
        data = self.data
        return data.family.off_diagonal(data.response, self.eta, data.weights)


class DividedRows(RiskSetRows):
    """With strata or late entry, where only the exact curvature will do.

    Most of a column's spread may lie between the risk sets, and says nothing there.
    """

    def sums(self, columns: Columns) -> Tall:
        plain, sets = IndependentRows.sums(self, columns).tall(), self.sets
        if not plain.blocks.width:
            return plain
        totals, roots = plain.totals, np.sqrt(sets.step_weights)
        linear = self.eta - self.data.offset
        fitted = sets.means(linear - np.average(linear, weights=self.weights)) * roots
        xt = columns.matrix(np.arange(self.data.rows))
        lines = zip(xt, totals.x_mean, strict=True)
        means = np.array([sets.means(line - mean) * roots for line, mean in lines])
        gram = plain.gram - means @ means.T
        is_left = gram.diagonal() > LEAST_WITHIN * plain.gram.diagonal()
        return dataclasses.replace(
            plain,
            totals=totals._replace(squares=totals.squares - float(fitted @ fitted)),
            xwy=(plain.xwy - means @ fitted) * is_left,
            gram=gram * is_left * is_left[:, None],
        )

    def information(self, columns: Columns) -> Tall:
        return self.sums(columns)

    def gradient(self, fitted: Floats) -> Floats:
        step = fitted - self.eta + self.data.offset
        return super().gradient(fitted - self._among_others(step))

    def compared(self, columns: Columns) -> Columns:
        xt = np.array(columns.matrix(np.arange(self.data.rows)))
        for line in xt:
            line += np.average(line, weights=self.weights) - self._among_others(line)
        return Dense(columns.blocks, xt)

    def unit_noise(self, line: Floats) -> float:
        """The variance of a column's score, over what the model gives it."""
        return 1.0

    @cached_property
    def _score_weights(self) -> Floats:
        """As in HC2. In a matched pair the baseline takes half of each row's noise."""
        return self.data.weights / np.sqrt(
            1 - np.minimum(self._leverages(), HC3_LEVERAGE)
        )

    def _leverages(self) -> Floats:
        return self.sets.leverages()

    def _among_others(self, values: Floats) -> Floats:
        """For each row, the mean of the values over the risk sets that it was in."""
        sets = self.sets
        return sets.risks * sets.exposures(sets.means(values)) / self.weights


class ClusteredRows(DividedRows):
    """Such rows in groups: the same sums, with the scores added up in each group."""

    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        """With no share for the sandwich they are plain, as in R's ``cluster``.

        Otherwise they are moved towards the model's and raised, if the groups are few.
        """
        rows, count = super().scores(columns, fit, noise), self._units.max() + 1
        xt = columns.matrix(np.arange(self.data.rows))
        weights = self._score_weights if noise.share else self.data.weights
        each = np.array([*(self._unit_scores(x, weights) for x in xt), np.zeros(count)])
        rest = rows.rest * (noise.is_separated or bool(noise.share))
        if noise.share and not noise.is_separated:
            share = count / (count + PRIOR_UNITS)
            each *= np.sqrt(share * inflation(int(count) - 1))
            rest += (1 - share) * np.pad(self.sums(columns).gram, (0, 1))
        firsts = np.unique(self._units, return_index=True)[1]
        return Scores(each @ each.T + rest, rest, partial(moved_units, each.T, firsts))

    def noise_ratios(
        self, columns: Columns, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        layout = columns.blocks
        lines = (columns.times(beta) for beta in deciding_coefficients(layout, laplace))
        return np.array([self.unit_noise(line) for line in lines])

    def unit_noise(self, line: Floats) -> float:
        line, units = line - np.average(line, weights=self.weights), self._units
        rows = self.data.weights * self.sets.row_information(line)
        each = np.bincount(units, rows).astype(float)
        ratio = noise_ratio(self._unit_scores(line, self._score_weights), each, 1.0)
        return ratio * few_units(each, units, line - self._among_others(line))

    @cached_property
    def _units(self) -> Ints:
        cluster = self.data.response.cluster
        assert cluster is not None
        return np.unique(cluster, return_inverse=True)[1]

    def _leverages(self) -> Floats:
        """A group that holds a whole stratum loses nothing to its baseline."""
        strata, units, found = (
            self.data.response.stratum,
            self._units,
            self.sets.leverages(),
        )
        if strata is None:
            return found
        _, firsts, codes = np.unique(strata, return_index=True, return_inverse=True)
        return found * np.isin(codes, codes[units != units[firsts][codes]])

    def _unit_scores(self, line: Floats, weights: Floats) -> Floats:
        each = weights * self.sets.score_residuals(line)
        return np.bincount(self._units, each).astype(float)


def _moved_scores(columns: Columns, each: Floats, deviations: Floats) -> Floats:
    found = np.zeros((columns.blocks.width + 1, deviations.shape[1]))
    for rows in row_chunks(columns, len(each)):
        moves = each[rows, None] * deviations[rows]
        found += np.vstack([columns.matrix(rows) @ moves, moves.sum(axis=0)])
    return found


def row_chunks(columns: Columns, rows: int) -> list[Ints]:
    every = np.arange(rows)
    size = max(CHUNK_CELLS // max(columns.blocks.width, 1), 1)
    return [every[part] for part in blocks(rows, size)]
