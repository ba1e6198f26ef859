"""Any family with dependent rows, as generalised least squares near a fit.

Iterating it is penalised quasi-likelihood (Breslow and Clayton, 1993), and with no
random effects it solves the estimating equations of Liang and Zeger (1986).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._rows import Covariance, Structure
from ..._runtime.arrays import Floats
from ..blocks import Blocks
from ..columns import Columns, Dense
from ..gram import Laplace, Tall
from ..likelihood import MOST_HALVINGS, Likelihood
from .precision import Precision, source_from
from .tuning import Coordinates, Regression, descend

# No row's linear predictor moves further in one step, where the link has a scale.
LONGEST_STEP = 2.0
# The root mean square of a step, in standard deviations of a row, that is the last.
SETTLED, MOST_STEPS = 1e-6, 60
# The slope of the weights is found over this step in the linear predictor.
NUDGE = 1e-4
# Laplace's approximation is itself iterated, so its differences need a longer step.
DIFFERENCE = 1e-3


@dataclass(frozen=True, eq=False)
class Working:
    """The problem near ``eta``, which has the offset and the random effects in it.

    The coefficients are fitted to ``response``, and the effects to that plus ``tilt``.
    The tilt turns the joint mode of the two into the maximum of Laplace's approximation
    to the marginal likelihood, at the dispersion ``tilted``. With 0 there is none.
    """

    whole: Likelihood
    eta: Floats
    response: Floats
    precision: Precision
    tilt: Floats | float = 0.0
    tilted: float = 0.0

    @classmethod
    def at(
        cls,
        whole: Likelihood,
        structure: Structure,
        covariance: Covariance,
        eta: Floats,
        tilted: float = 0.0,
    ) -> Working:
        response, weights = whole.working_at(eta)
        precision, tilt = Precision(structure, weights, covariance), np.zeros(())
        if tilted:
            below, above = (whole.working_at(eta + k * NUDGE)[1] for k in (-1, 1))
            slope = np.log(above / below) / (2 * NUDGE)
            tilt = tilted * precision.row_variances() * slope / 2
        return cls(whole, eta, response - tilt, precision, tilt, tilted)

    @property
    def covariance(self) -> Covariance:
        return self.precision.covariance

    def with_covariance(self, covariance: Covariance) -> Working:
        old = self.precision
        same = old.whitening if covariance.serial == old.covariance.serial else None
        precision = Precision(old.structure, old.weights, covariance, same)
        return dataclasses.replace(self, precision=precision)

    def residuals(self, fitted: Floats | float) -> Floats:
        """What the effects are fitted to, beside these values of the other terms."""
        return self.response + self.tilt - fitted

    def stepped(self, fitted: Floats, share: float = 1.0) -> tuple[Working, float]:
        """After a share of one step of Fisher scoring, and the whole step's size."""
        whole, precision = self.whole, self.precision
        if whole.family.is_least_squares:
            return self, 0.0
        target = fitted + precision.predicted(self.residuals(fitted)) + whole.offset
        size = float(np.sqrt(np.mean(precision.weights * (target - self.eta) ** 2)))
        step = share * (target - self.eta)
        if whole.family.link != "identity" and not whole.family.is_bounded:
            step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        for _ in range(MOST_HALVINGS):
            if (inside := whole.family.in_domain(self.eta + 1.1 * step)).all():
                break
            step[~inside] /= 2
        eta, structure = self.eta + step, precision.structure
        return Working.at(whole, structure, self.covariance, eta, self.tilted), size

    def settled(self, columns: Columns, theta: Floats) -> tuple[Working, Tall, Laplace]:
        """Fisher scoring to the end. Steps are shortened while they fail to shrink."""
        working, share, last = self, 1.0, np.inf
        for _ in range(MOST_STEPS):
            quadratic = working.precision.least_squares(columns, working.response)
            found = quadratic.laplace(theta)
            found = found._replace(
                logdet=found.logdet + np.log(quadratic.totals.weight)
            )
            fitted = found.fit.intercept + columns.times(found.fit.beta)
            moved, size = working.stepped(fitted, share)
            noise = np.sqrt(max(found.penalised_deviance, 0.0) / len(fitted))
            if size <= SETTLED * noise:
                return working, quadratic, found
            share = min(1.5 * share, 1.0) if size < last else share / 2
            working, last = moved, size
        converged = bool(last <= np.sqrt(SETTLED) * noise)
        return (
            working,
            quadratic,
            found._replace(fit=found.fit._replace(converged=converged)),
        )


def by_laplace(working: Working, regression: Regression, tolerance: float) -> Working:
    """At the covariance that maximises Laplace's approximation to the likelihood.

    Quasi-likelihood alone understates the variances where groups hold few events.
    """
    whole, structure = working.whole, working.precision.structure
    columns = Dense(Blocks([1] * len(regression.xt)), regression.xt)
    coordinates = Coordinates(structure, working.precision.weights, working.covariance)
    latest, least = [working], [np.inf]

    def objective(numbers: Floats) -> float:
        near, covariance = latest[0], coordinates.covariance(numbers)
        near = Working.at(whole, structure, covariance, near.eta, tilted)
        near, _, found = near.settled(columns, np.ones(len(regression.xt)))
        fitted = found.fit.intercept + columns.times(found.fit.beta)
        effects = near.precision.spherical(source_from(near.residuals(fitted)[None]))[
            :, 0
        ]
        penalty = float(effects @ effects + found.fit.beta @ found.fit.beta)
        deviance = whole.deviance_at(near.eta) + penalty
        loss = regression.loss(deviance, found.logdet + near.precision.logdet)
        if found.fit.converged and loss < least[0]:
            latest[0], least[0] = near, loss
        return loss if found.fit.converged else np.inf

    found = working.settled(columns, np.ones(len(regression.xt)))[2]
    tilted = regression.best_dispersion(found.penalised_deviance)
    start = coordinates.of(working.covariance)
    descend(
        objective,
        start,
        coordinates.bounds(regression.most_decay),
        tolerance,
        DIFFERENCE,
    )
    return latest[0]
