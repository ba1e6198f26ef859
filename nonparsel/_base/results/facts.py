"""The lines of a summary that are the same for every method."""

import numpy as np

from ..._families import Family, Response
from ..._formula import Design
from ..._reporting import Fact
from ..._reporting.digits import MOST_DIGITS
from ..._rows import is_dependent
from .statistics import FitStatistics

# With fewer, a variance that is estimated from the groups is uncertain by over a third.
FEW_GROUPS = 20


def data_facts(design: Design, family: Family) -> list[Fact]:
    dropped = design.n_missing + design.n_zero_weight
    facts: list[Fact] = [
        ("Family", family),
        ("Rows used", design.nobs),
        ("Rows dropped", dropped),
    ]
    if groups := design.formula.groups:
        facts.append(("Groups", f"{len(groups.levels):,} ({groups.name})"))
    return facts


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
    if design.weight_type == "frequency":
        notes.append("The weights are frequencies, so each row counts that many times.")
    if (groups := design.formula.groups) and len(groups.levels) < FEW_GROUPS:
        notes.append(
            f"{groups.name} has only {len(groups.levels)} groups, which is few. What "
            "differs only between groups is hard to detect, and its intervals and "
            "p-values are rough."
        )
    response = design.formula.response
    if len(response.levels) == 2 and not family.has_classes:
        zero, one = response.levels
        advice = ' For probabilities use family="binomial" with COSSO or LAGR.'
        notes.append(
            f"{response.name} is coded 1 for {one!r} and 0 for {zero!r}."
            + (advice if family.has_additive_noise else "")
        )
    if response.kind == "duration":
        notes.append(f"{response.name} is in days.")
    if not Response.of(design).varies:
        notes.append(f"{response.name} is constant, so there is nothing to explain.")
    return notes


def fit_facts(fit: FitStatistics, design: Design, family: Family) -> list[Fact]:
    """How much the fit explains, and the size of what is left."""
    # A fit of the mean alone explains nothing, but for a rounding error.
    explained = 0.0 if abs(fit.rsquared) < 10.0**-MOST_DIGITS else fit.rsquared
    facts = family.facts(Response.of(design), fit._mu, design.weights) or {
        "Deviance explained": explained,
        "Deviance": fit.deviance,
    }
    if family.is_least_squares:
        spread = np.sqrt(fit.deviance / design.weight)
        facts = {"R-squared": explained, "Residual RMS": spread}
    more = {"Dispersion": fit.scale, "AIC": fit.aic}
    if family.estimates_shape or family.is_survival:
        shape = {f"Shape: {name}": value for name, value in fit.shape.items()}
        more = shape | {"AIC": fit.aic}
    if is_dependent(design):  # The likelihood behind it takes the rows as independent.
        del more["AIC"]
    if not family.has_dispersion and not family.has_known_noise(Response.of(design)):
        more["Pearson dispersion"] = fit._pearson_dispersion
    return [*facts.items(), *(fact for fact in more.items() if np.isfinite(fact[1]))]
