"""The test of proportional hazards of Grambsch and Therneau (1994).

A term whose effect changes with time would gain from its product with a function of
time. The score test of that product needs no refit. As in R's ``cox.zph``, the function
is the Kaplan-Meier share of the rows that have failed.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from ..._families import Response
from ..._families.survival.risk import RiskSets, kaplan_meier
from ..._runtime.arrays import Floats

# Directions with less than this share of the largest information are copies of others.
LEAST_INFORMATION = 1e-9


def failed_shares(response: Response, sets: RiskSets) -> Floats:
    """By step, the share of the rows of all strata that failed before it."""
    times, survival = kaplan_meier(response, sets.weights)
    return 1 - survival[times.searchsorted(response.values[sets.line.steps])]


def proportional_tests(
    response: Response, sets: RiskSets, terms: Sequence[Floats]
) -> Floats:
    """The statistic, degrees of freedom and p-value of each term, and then of all.

    Each of ``terms`` is columns by rows.
    """
    owners = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    x = np.vstack([np.empty((0, len(response))), *terms])
    x -= x.mean(axis=1, keepdims=True)
    x /= x.std(axis=1, keepdims=True) + 1e-300
    clock, steps = failed_shares(response, sets), sets.line.steps
    clock -= clock.mean()
    means = np.reshape([sets.means(column) for column in x], (len(x), len(steps)))
    scores = x[:, steps] * sets.weights[steps] - means * sets.step_weights
    plain, cross, timed = (
        x * (sets.risks * sets.exposures(factor)) @ x.T
        - means * (sets.step_weights * factor) @ means.T
        for factor in (np.ones(len(steps)), clock, clock**2)
    )
    explained = cross @ np.linalg.pinv(plain, LEAST_INFORMATION, hermitian=True)
    score = scores @ clock - explained @ scores.sum(axis=1)
    information = timed - explained @ cross
    chosen = [*(owners == j for j in range(len(terms))), owners >= 0]
    least = LEAST_INFORMATION * sets.step_weights.sum()
    return np.array(
        [
            chi_square_test(score[own], information[np.ix_(own, own)], least)
            for own in chosen
        ]
    )


def effects_over_time(sets: RiskSets, values: Floats) -> Floats:
    """By step, a rough estimate of the multiple of ``values`` that then applies.

    These are the scaled Schoenfeld residuals, plus one.
    """
    means = sets.means(values)
    variance = np.average(sets.means(values**2) - means**2, weights=sets.step_weights)
    return 1 + (values[sets.line.steps] - means) / max(variance, 1e-300)


def chi_square_test(
    score: Floats, information: Floats, least: float
) -> tuple[float, ...]:
    values, vectors = np.linalg.eigh(information)
    if not (real := values > least).any():
        return np.nan, 0.0, np.nan
    statistic = float(np.sum((score @ vectors[:, real]) ** 2 / values[real]))
    return statistic, float(real.sum()), float(chdtrc(real.sum(), statistic))
