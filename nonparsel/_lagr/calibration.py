"""Draws of local coefficients that cover the truth."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from .._core.neighbourhood import window_rows
from .._inference import RowWeights
from .neighbours import Bandwidth, clusters
from .problem import LAGRState, Problem

MOST_LEVERAGE = 0.9
K = dict(power=0.5, pooled=0.5, vague=10.0, shrink=1.0, curv=10.0)


class WorkingFit(NamedTuple):
    """The least-squares approximation at the fit, for each row."""

    response: Floats
    weights: Floats
    residuals: Floats
    leverage: Floats


def working_fit(problem: Problem, state: LAGRState) -> WorkingFit:
    sample = problem.sample
    eta = np.einsum("ij,ij->i", sample.x, state.fits.coefficients[state.places, :, 0])
    weights, residuals = problem.model.family.working(sample.y, eta + sample.offset)
    leverage = np.minimum(state.leverage, MOST_LEVERAGE)
    return WorkingFit(eta + residuals, sample.weights * weights, residuals, leverage)


class LocalQuadratic:
    def __init__(self, problem: Problem, state: LAGRState, weights: RowWeights) -> None:
        self.problem, self.deviations = problem, weights.deviations()
        self.fit = fit = working_fit(problem, state)
        self.level = (
            np.average(fit.response, weights=fit.weights) * problem.model.intercept
        )
        self.errors = (
            fit.residuals / (1 - fit.leverage) ** K["power"] * np.sqrt(fit.weights)
        )
        self.spread = np.average((fit.response - self.level) ** 2, weights=fit.weights)
        self.size = np.sqrt(np.mean(problem.sample.x**2, axis=0))
        self.size[self.size == 0] = 1
        axes = problem.modifiers.shape[1]
        self.pairs = np.array(list(combinations_with_replacement(range(axes), 2))).T
        self.terms = 1 + axes + self.pairs.shape[1]
        columns = len(self.size) * self.terms
        self.centres = np.array(
            [
                weights.generator(d).standard_normal(columns)
                for d in range(weights.plan.draws)
            ]
        ).T

    def draws(self, centres: Floats, bandwidth: Bandwidth, draws: Ints) -> Floats:
        """Draws by centres by covariates."""
        neighbours = self.problem.neighbours
        values = np.empty((len(draws), len(centres), len(self.size)))
        prior = self.centres[:, draws]
        for group in clusters(centres):
            cluster = neighbours.cluster(centres[group], bandwidth)
            window = neighbours.window(cluster)
            deviations = self.deviations[np.ix_(cluster.rows, draws)]
            for place, centre, radius in zip(
                group, cluster.centres, cluster.radii, strict=True
            ):
                inside, kernel, offsets = window_rows(
                    window, centre, radius * K["shrink"]
                )
                values[:, place] = self._window(
                    cluster.rows[inside], kernel, offsets, deviations[inside], prior
                ).T
        values /= self.size
        values[..., 0] += self.level
        return values

    def _window(self, rows, kernel, offsets, deviations, prior):
        fit, count = self.fit, len(self.size)
        powers = np.column_stack(
            [
                np.ones(len(rows)),
                offsets,
                offsets[:, self.pairs[0]] * offsets[:, self.pairs[1]],
            ]
        )
        roots = np.sqrt(fit.weights[rows])
        x = self.problem.sample.x[rows] / self.size * roots[:, None]
        design = (powers[:, :, None] * x[:, None, :]).reshape(len(rows), -1)
        weighted = design.T * kernel
        errors = self.errors[rows]
        noise = kernel @ errors**2 / kernel.sum()
        errors = np.sign(errors) * np.sqrt(
            (1 - K["pooled"]) * errors**2 + K["pooled"] * noise
        )
        variance = np.full(design.shape[1], K["vague"] * self.spread)
        variance[-count * self.pairs.shape[1] :] = K["curv"] * self.spread
        ridge = noise * (kernel @ kernel) / kernel.sum() / variance
        inverse = np.linalg.solve(
            weighted @ design + np.diag(ridge), np.eye(len(ridge), count)
        ).T
        influence = inverse @ weighted
        centre = influence @ ((fit.response[rows] - self.level) * roots)
        return (
            centre[:, None]
            + (influence * errors) @ deviations
            + (inverse * ridge * np.sqrt(variance)) @ prior
        )
