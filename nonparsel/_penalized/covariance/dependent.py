"""Any family with dependent rows, as generalised least squares near a fit.

Iterating it is penalised quasi-likelihood (Breslow and Clayton, 1993), and with no
random effects it solves the estimating equations of Liang and Zeger (1986).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._rows import Covariance, Structure
from ..._runtime.arrays import Floats, Ints
from ..blocks import Blocks
from ..columns import Columns, Dense
from ..gram import Fit, Laplace, LeastSquares, Tall
from ..irls import MOST_HALVINGS, irls
from ..scores import Noise, Scores
from ..unit_noise import deciding_coefficients, few_units, noise_ratio
from ..working import Observations, WorkingModel
from .precision import Precision, source_from, source_of
from .tuning import Coordinates, Regression, newton
from .units import unit_scores

# No row's linear predictor moves further in one step, where the link has a scale.
LONGEST_STEP = 2.0
# The root mean square of a step, in standard deviations of a row, that is the last.
SETTLED = 1e-6
# The slope of the weights is found over this step in the linear predictor.
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class DependentRows(WorkingModel):
    """The problem near ``eta``, which has the offset and the random effects in it.

    The coefficients are fitted to ``response``, and the effects to that plus Laplace's
    ``correction``. It turns the joint mode of the two into the maximum of Laplace's
    approximation to the marginal likelihood at the ``laplace_dispersion``, if not 0.
    """

    data: Observations
    eta: Floats
    response: Floats
    precision: Precision
    correction: Floats | float = 0.0
    laplace_dispersion: float = 0.0

    @classmethod
    def at(
        cls,
        data: Observations,
        structure: Structure,
        covariance: Covariance,
        eta: Floats,
        laplace_dispersion: float = 0.0,
    ) -> DependentRows:
        response, weights = data.at(eta).linearised
        precision, correction = Precision(structure, weights, covariance), np.zeros(())
        if laplace_dispersion:
            below, above = (data.at(eta + k * NUDGE).linearised[1] for k in (-1, 1))
            slope = np.log(above / below) / (2 * NUDGE)
            correction = laplace_dispersion * precision.row_variances() * slope / 2
        return cls(
            data, eta, response - correction, precision, correction, laplace_dispersion
        )

    def sums(self, columns: Columns) -> Tall:
        return self.precision.least_squares(columns, self.response)

    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        residuals = self.response - fit.intercept - columns.times(fit.beta)
        prior = np.append(1 / columns.blocks.spread(fit.theta), 0.0)
        source = source_of(columns, residuals)
        found = unit_scores(
            self.precision, source, prior, noise.dispersion, noise.share
        )
        if self.data.family.is_survival:
            extra = np.pad(self._from_baseline(columns, prior[:-1]), (0, 1))
            return found._replace(meat=found.meat + extra, rest=found.rest + extra)
        return found

    def _from_baseline(self, columns: Columns, prior: Floats) -> Floats:
        """What a fitted baseline hazard adds, which the working problem holds fixed.

        The family's off_diagonal acts as further columns, with a penalty of their own.
        """
        data, weights, width = self.data, self.weights, len(prior)
        factor = data.family.off_diagonal(data.response, self.eta, data.weights)
        assert factor is not None
        extra = factor.T / weights
        xt = np.vstack([columns.matrix(np.arange(len(weights))), extra])
        both = Dense(Blocks([len(xt)]), xt)
        gram = self.precision.least_squares(both, np.zeros(len(weights))).gram
        shared = gram[:width, width:]
        own = gram[width:, width:] + np.eye(len(extra)) - extra @ factor
        own -= shared.T @ np.linalg.solve(gram[:width, :width] + np.diag(prior), shared)
        return shared @ np.linalg.pinv(own, 1e-8, hermitian=True) @ shared.T

    def noise_ratios(
        self, columns: Columns, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        """By how much the units disagree about each block, beyond the covariance."""
        layout, fit, precision = columns.blocks, laplace.fit, self.precision
        ratios = np.ones(len(layout))
        if not precision.structure.is_nested:
            return ratios
        fitted = fit.intercept + columns.times(fit.beta)
        (residuals,) = precision.centred((self.response - fitted)[None])
        for k, beta in enumerate(deciding_coefficients(layout, laplace)):
            line = columns.times(beta)
            (influence,) = precision.centred(line[None])
            scores, each = (
                np.bincount(precision.structure.units, influence * v).astype(float)
                for v in (residuals, influence)
            )
            ratios[k] = noise_ratio(scores, each, dispersion)
            if precision.structure.terms:
                ratios[k] *= few_units(each, precision.structure.dependence.units, line)
        return ratios

    @property
    def weights(self) -> Floats:
        return self.precision.weights

    def gradient(self, fitted: Floats) -> Floats:
        return self.precision.times(self.response - fitted)

    @property
    def covariance(self) -> Covariance:
        return self.precision.covariance

    def with_covariance(self, covariance: Covariance) -> DependentRows:
        old = self.precision
        same = old.whitening if covariance.serial == old.covariance.serial else None
        precision = Precision(old.structure, old.weights, covariance, same)
        return dataclasses.replace(self, precision=precision)

    def residuals(self, fitted: Floats | float) -> Floats:
        """What the effects are fitted to, beside these values of the other terms."""
        return self.response + self.correction - fitted

    def stepped(
        self, fitted: Floats, share: float = 1.0
    ) -> tuple[DependentRows, float]:
        """After a share of one step of Fisher scoring, and the whole step's size."""
        data, precision = self.data, self.precision
        if data.family.is_least_squares:
            return self, 0.0
        target = fitted + precision.predicted(self.residuals(fitted)) + data.offset
        size = float(np.sqrt(np.mean(precision.weights * (target - self.eta) ** 2)))
        step = share * (target - self.eta)
        if data.family.link != "identity" and not data.family.is_bounded:
            step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        for _ in range(MOST_HALVINGS):
            if (inside := data.family.in_domain(self.eta + 1.1 * step)).all():
                break
            step[~inside] /= 2
        eta, structure = self.eta + step, precision.structure
        return DependentRows.at(
            data, structure, self.covariance, eta, self.laplace_dispersion
        ), size

    def settled(
        self, columns: Columns, theta: Floats
    ) -> tuple[DependentRows, Tall, Laplace]:
        """Fisher scoring to the end."""
        rule = Damping(self, columns)
        sums = irls(rule, lambda sums, _: sums.ridge(theta)).tall()
        found = sums.laplace(theta)
        return (
            rule.model,
            sums,
            found._replace(
                fit=found.fit._replace(converged=rule.fit.converged),
                logdet=found.logdet + np.log(sums.totals.weight),
            ),
        )


class Damping:
    """With no objective to watch, steps are shortened while they fail to shrink."""

    def __init__(self, model: DependentRows, columns: Columns) -> None:
        self.model, self.columns = model, columns
        self.fit = Fit(
            0.0, np.zeros(columns.blocks.width), np.zeros(len(columns.blocks))
        )
        self._share, self._last, self._noise = 1.0, np.inf, 0.0

    def step(self, sums: LeastSquares, proposal: Fit) -> bool:
        self.fit, fitted = (
            proposal,
            proposal.intercept + self.columns.times(proposal.beta),
        )
        moved, size = self.model.stepped(fitted, self._share)
        deviance = sums.totals.squares - float(sums.xwy @ proposal.beta)
        self._noise = np.sqrt(max(deviance, 0.0) / sums.rows)
        if size <= SETTLED * self._noise:
            return True
        shrank = size < self._last
        self._share = min(1.5 * self._share, 1.0) if shrank else self._share / 2
        self.model, self._last = moved, size
        return False

    def give_up(self) -> None:
        converged = bool(self._last <= np.sqrt(SETTLED) * self._noise)
        self.fit = self.fit._replace(converged=converged)


def by_laplace(
    working: DependentRows, regression: Regression, tolerance: float
) -> DependentRows:
    """At the covariance that maximises Laplace's approximation to the likelihood.

    Quasi-likelihood alone understates the variances where groups hold few events.
    """
    data, structure = working.data, working.precision.structure
    columns = Dense(Blocks([1] * len(regression.xt)), regression.xt)
    coordinates = Coordinates(structure, working.precision.weights, working.covariance)
    latest, least = [working], [np.inf]

    def objective(numbers: Floats) -> float:
        near, covariance = latest[0], coordinates.covariance(numbers)
        near = DependentRows.at(
            data, structure, covariance, near.eta, laplace_dispersion
        )
        near, _, found = near.settled(columns, np.ones(len(regression.xt)))
        fitted = found.fit.intercept + columns.times(found.fit.beta)
        effects = near.precision.spherical(source_from(near.residuals(fitted)[None]))[
            :, 0
        ]
        penalty = float(effects @ effects + found.fit.beta @ found.fit.beta)
        deviance = near.deviance + penalty
        loss = regression.loss(deviance, found.logdet + near.precision.logdet)
        if found.fit.converged and loss < least[0]:
            latest[0], least[0] = near, loss
        return loss if found.fit.converged else np.inf

    found = working.settled(columns, np.ones(len(regression.xt)))[2]
    laplace_dispersion = regression.best_dispersion(found.penalised_deviance)
    start = coordinates.of(working.covariance)
    newton(objective, start, coordinates.bounds(regression.most_decay), tolerance)
    return latest[0]
