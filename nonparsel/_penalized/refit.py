"""Move a working model to the fit of some columns, and tune its covariance."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from .._rows import Serial
from .._runtime.arrays import Bools, Floats
from .class_groups import ClassGroups
from .class_rows import ClassRows
from .columns import Columns
from .copies import Copies
from .covariance import DependentRows, Regression, tuned_covariance
from .covariance.tuning import MOST_DECAY, covariance_loss
from .gram import Fit
from .likelihood import Likelihood
from .working import WorkingModel, row_chunks

# Each is followed by another, so Fisher scoring and the covariance's search stop early.
NEAR_ENOUGH, ENOUGH_GAIN = 0.01, 0.05
# The rows must span this many times the errors' memory in two cases. Beside white
# noise, a longer one would pass for any trend. And where the weights follow the fit,
# nothing would hold the fit's level, and Fisher scoring would drift.
FEWEST_MEMORIES = 20
# White noise is added to an autoregression only for this much log-likelihood, since
# with it a series can mimic any slow curve. These decays are tried for a start.
WHITE_NOISE, DECAYS = 2.0, (0.6, 0.85, 0.95)


class Prior(NamedTuple):
    """Each block's variance, which blocks are ``flat``, and the dispersion's range."""

    theta: Floats
    flat: Bools
    dispersions: tuple[float, float]


def refitted(
    model: WorkingModel, columns: Columns, prior: Prior, dispersion: float, fit: Fit
) -> tuple[WorkingModel, float]:
    """The new model, and about how much log-likelihood the move gained.

    ``fit`` is that of the columns under the old one.
    """
    data = model.data
    if isinstance(model, DependentRows):
        moved, step = model.stepped(fit.intercept + columns.times(fit.beta))
        covariance, gain, _ = tuned_covariance(
            moved.precision, regression_on(moved, columns, prior), ENOUGH_GAIN, True
        )
        return moved.with_covariance(
            covariance
        ), gain + step**2 * data.rows / dispersion / 2
    if isinstance(model, ClassRows):
        near = model.settled(cast(Copies, columns), prior.theta, ENOUGH_GAIN)[0]
        if not isinstance(model, ClassGroups):
            return near, model.gain(near.eta)
        grouped = dataclasses.replace(model, eta=near.eta)
        grouped, gain = grouped.tuned(cast(Copies, columns), prior.theta)
        return grouped, gain + model.gain(near.eta)
    if data.family.is_least_squares:
        return model, 0.0
    problem = Likelihood(data.response, data.weights, data.offset, data.family, columns)
    start = sound_start(problem, fit, model, dispersion)
    problem = dataclasses.replace(problem, tolerance=NEAR_ENOUGH)
    eta = problem.linear(problem.ridge(prior.theta, start))
    return data.at(eta), float(model.weights @ (eta - model.eta) ** 2) / dispersion / 2


def sound_start(
    problem: Likelihood, fit: Fit, model: WorkingModel, dispersion: float
) -> Fit | None:
    """The ``model``'s own fit, unless that step from far away has overshot."""
    with np.errstate(all="ignore"):
        limit = 2 * model.deviance + problem.rows * dispersion
        # A partial likelihood is so flat that hazards in any order would pass that.
        if problem.family.is_survival:
            limit = problem.deviance_at(problem.offset)
        return fit if problem.deviance(fit) < limit else None


def with_white_noise(
    model: WorkingModel, columns: Columns, prior: Prior
) -> WorkingModel:
    """With white noise beside a plain autoregression, if that fits clearly better."""
    if not isinstance(model, DependentRows):
        return model
    covariance = model.covariance
    if (serial := covariance.serial) is None or serial.latent or serial.share < 1:
        return model
    if not model.precision.structure.is_steady:
        return model
    lag_one, regression = max(serial.decay, 0.1), regression_on(model, columns, prior)
    starts = [
        model.with_covariance(covariance._replace(serial=Serial(d, lag_one / d)))
        for d in (*DECAYS, (1 + lag_one) / 2)
        if lag_one < d
    ]

    def loss(trial: DependentRows) -> float:
        return covariance_loss(trial.precision, regression)

    start = min(starts, key=loss)
    slower = regression_on(start, columns, prior)
    noisy = start.with_covariance(
        tuned_covariance(start.precision, slower, ENOUGH_GAIN)[0]
    )
    return noisy if loss(model) - loss(noisy) > WHITE_NOISE else model


def regression_on(model: DependentRows, columns: Columns, prior: Prior) -> Regression:
    """What the errors' covariance is tuned beside."""
    rows, layout = model.data.rows, columns.blocks
    xt = np.empty((layout.width, rows))
    for part in row_chunks(columns, rows):
        xt[:, part] = columns.matrix(part)
    xt *= layout.spread(np.sqrt(prior.theta))[:, None]
    most, serial = MOST_DECAY, model.covariance.serial
    if serial and (serial.share < 1 or not model.data.family.is_least_squares):
        most = min(max(1 - FEWEST_MEMORIES / rows, 0.5), most)
    return Regression(
        xt, model.response, layout.spread(prior.flat), prior.dispersions, most
    )
