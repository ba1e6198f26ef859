"""Plain words on what is doubtful in a COSSO fit."""

import numpy as np
import pandas as pd

from ..._families import Response
from ..._families.exponential import Poisson, is_whole
from ..._formula import Design
from ..._formula.gaps import gaps_in
from ..._formula.terms.bases import LARGEST_BASIS
from ..._formula.terms.strata import stratum_name
from ..._runtime.arrays import Floats
from ..._runtime.wording import listing
from ..bases import knot_notes
from ..state import COSSOSettings, COSSOState

FEW_VALUES = 8
# Counts are remarked on if they vary this many times as much as their mean.
OVERDISPERSED = 2.0
# With fewer degrees of freedom left, the noise's variance is hardly known.
FEW_LEFT = 2
CHECKED_ROWS = 5000
# A quantile is remarked on with fewer rows beyond it, or with this share of ties.
FEW_IN_TAIL, MANY_TIES = 10, 0.2


def fit_notes(
    design: Design, settings: COSSOSettings, state: COSSOState, mu: Floats
) -> list[str]:
    notes = knot_notes(design.formula)
    if few := _few_values(design):
        notes.append(
            "Too few distinct values for a full curve, so the basis is smaller: "
            f"{listing(few)}."
        )
    if state.too_small:
        terms = listing(design.formula.terms[j].label for j in state.too_small)
        advice = listing(_larger(design, state, j) for j in state.too_small)
        notes.append(f"The basis may be too small for {terms}. Try {advice}.")
    if state.confounders:
        names = listing(design.formula.terms[j].label for j in state.confounders)
        notes.append(
            f"Kept as possible confounders, as they predict a term in keep: {names}."
        )
    for j in state.contradicted:
        term = design.formula.terms[j]
        words = " and ".join(design.formula.variables[term.variables[0]].constraint)
        notes.append(
            f"The data clearly contradict that {term.label} is {words}. The fit obeys, "
            "and its intervals are wide there. Its p-value is that of a free curve. "
            "Fit it with no constraint to see why."
        )
    short = 'estimator="relaxed" gives the short list.'
    if state.unproven:
        weak = listing((design.formula.terms[j].label for j in state.unproven), 4)
        notes.append(
            "Kept because they move the predictions, though too weak to prove alone: "
            f"{weak}. {short}"
        )
    if (settings.estimator, state.estimator) == ("auto", "onestep"):
        notes.append(f"The weakest of the kept terms may be noise. {short}")
    if settings.family.has_dispersion and len(mu) - 1 - state.edf.sum() < FEW_LEFT:
        notes.append(
            "The fit passes through almost every row, so the noise cannot be measured. "
            "Do not trust the selection or the intervals, and offer fewer terms."
        )
    if settings.family.is_probability and np.ptp(design.y) > 0:
        ones, zeros = mu[design.y > 0], mu[design.y < 1]
        if ones.min() > zeros.max():
            notes.append(
                "The fit separates the two outcomes perfectly. Only the penalty keeps "
                "the effects finite, so do not trust their sizes."
            )
    if isinstance(settings.family, Poisson) and mu.any():
        ratio = np.sum((design.y - mu) ** 2) / mu.sum()
        if ratio > OVERDISPERSED and is_whole(design.y):
            notes.append(
                f"The counts vary {ratio:,.1f} times as much as Poisson's law allows. "
                'family="nb" would weight the rows better, and select more surely.'
            )
    return notes + _response_notes(design, settings, state)


def _response_notes(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> list[str]:
    y, name, notes = design.y, design.formula.response.name, []
    if settings.family.is_survival and (empty := _without_events(design, state)):
        notes.append(
            f"There are no events where {listing(empty)}, so the data bound that "
            "hazard only from above. Trust the interval, and not the estimate."
        )
    if design.stratum is not None:
        idle = np.setdiff1d(design.stratum, design.stratum[design.event])
        if len(idle):
            first = stratum_name(design.formula.strata, int(idle[0]))
            notes.append(
                f"Strata with no events add nothing to the fit: {len(idle):,}, such as "
                f"that where {first}."
            )
    if (q := settings.family.level) is not None:
        if (beyond := len(y) * min(q, 1 - q)) < FEW_IN_TAIL:
            notes.append(
                f"Only about {beyond:.0f} rows lie beyond this quantile, so the fit "
                "and its intervals are rough."
            )
        values, counts = np.unique(y, return_counts=True)
        if len(values) > 1 and counts.max() > max(MANY_TIES * len(y), 2):
            notes.append(
                f"{name} is {values[counts.argmax()]:g} in {counts.max() / len(y):.0%} "
                "of the rows. Its quantiles then move in steps, which a fit smooths."
            )
    return notes


def _without_events(design: Design, state: COSSOState) -> list[str]:
    """The levels of the kept factors, and the values of kept numbers that have two."""
    events, found = Response.of(design).events, []
    for j in design.formula.variables_in(state.terms.tolist()):
        variable, values = design.formula.variables[j], np.unique(design.x[:, j])
        if variable.is_factor or len(values) == 2:
            lacking = np.setdiff1d(values, design.x[events, j]).tolist()
            found += [f"{variable.name} is {variable.spell(v)}" for v in lacking]
    return found


def dropped_note(terms: pd.DataFrame, listed: pd.DataFrame | None) -> str:
    """On the dropped terms that the summary has no row for."""
    dropped = terms.index[~terms["selected"]]
    rest = dropped if listed is None else dropped[~dropped.isin(listed.index)]
    lead = "Dropped" if listed is None else "Also dropped"
    return f"{lead}: {listing(rest)}." * bool(len(rest))


def _larger(design: Design, state: COSSOState, j: int) -> str:
    """Term j as it would be written with twice the functions."""
    term, variables = design.formula.terms[j], design.formula.variables
    own = np.flatnonzero(state.basis.owners == j)
    size = max(state.basis.components[k].size for k in own)
    if term.surface:
        k = min(2 * (term.surface.k or size), LARGEST_BASIS)
        return f'{term.label[:-1]}, bs="{term.surface.kind}", k={k})'
    k = size if len(term.variables) > 1 else 2 * size
    return ":".join(
        f"s({variables[v].name}, k={k})" if smooth else variables[v].name
        for v, smooth in zip(term.variables, term.smooth, strict=True)
    )


def _few_values(design: Design) -> list[str]:
    formula, found = design.formula, []
    smooth = {
        j
        for t in formula.terms
        for j, s in zip(t.variables, t.smooth, strict=True)
        if s and not t.surface and not formula.variables[j].basis
    }
    for j in sorted(smooth):
        seen = design.x[~gaps_in(formula, design.x, j), j]
        if len(np.unique(seen[:CHECKED_ROWS])) <= FEW_VALUES:
            count = len(np.unique(seen))
            if 1 < count <= FEW_VALUES:
                found.append(f"{formula.variables[j].name} has {count}")
    return found
