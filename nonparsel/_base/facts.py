"""The lines of a summary that are the same for every method."""

from __future__ import annotations

import numpy as np

from .._families import Family
from .._formula import Design
from .._penalized import Blocks, Dense, Likelihood
from .._reporting import Fact
from .._runtime.arrays import Floats


def data_facts(design: Design, family: Family) -> list[Fact]:
    dropped = design.n_missing + design.n_zero_weight
    return [("Family", family), ("Rows used", len(design.y)), ("Rows dropped", dropped)]


def data_notes(design: Design, family: Family) -> list[str]:
    notes = list(design.notes)
    if design.n_missing:
        notes.append(design.loss())
    if count := design.n_zero_weight:
        rows = "1 row was" if count == 1 else f"{count:,} rows were"
        cause = " or no trials" * (design.formula.trials is not None)
        notes.append(f"{rows} dropped for zero weight{cause}.")
    if design.weight_type == "sampling":
        notes.append(
            "The weights are sampling weights, so their scale does not matter."
        )
    response = design.formula.response
    if len(response.levels) == 2:
        zero, one = response.levels
        advice = ' For probabilities use family="binomial" with COSSO or LAGR.'
        notes.append(
            f"{response.name} is coded 1 for {one!r} and 0 for {zero!r}."
            + (advice if family.has_additive_noise else "")
        )
    if response.kind == "duration":
        notes.append(f"{response.name} is in days.")
    if np.ptp(design.y) == 0:
        notes.append(f"{response.name} is constant, so there is nothing to explain.")
    return notes


def fit_facts(design: Design, family: Family, mu: Floats) -> list[Fact]:
    """The share of the deviance that the fit explains, and the size of what is left."""
    y, w = design.y, design.weights
    deviance = w @ family.deviances(y, mu)
    null = w @ family.deviances(y, _null_mean(design, family))
    explained = float(1 - deviance / null) if np.ptp(y) > 0 and null > 0 else np.nan
    if family.is_least_squares:
        return [("R-squared", explained), ("Residual RMS", np.sqrt(deviance / w.sum()))]
    return [("Deviance explained", explained), ("Deviance", deviance)]


def _null_mean(design: Design, family: Family) -> Floats:
    """The fit of an intercept and the offset alone."""
    y, weights = design.y, design.weights
    if not design.formula.offsets:
        return np.full(len(y), np.average(y, weights=weights))
    nothing = Dense(Blocks([]), np.empty((0, len(y))))
    null = Likelihood(nothing, y, weights, design.offset, family).precise()
    return family.mean(null.linear(null.ridge(np.empty(0))))
