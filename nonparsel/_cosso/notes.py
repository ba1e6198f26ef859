"""Plain words on what is doubtful in a COSSO fit."""

from __future__ import annotations

import numpy as np

from .._formula import Design
from .._runtime.arrays import Floats
from .._runtime.wording import listing
from .state import COSSOSettings, COSSOState

FEW_VALUES = 8
CHECKED_ROWS = 5000


def fit_notes(
    design: Design, settings: COSSOSettings, state: COSSOState, mu: Floats
) -> list[str]:
    notes = []
    names = [variable.name for variable in design.formula.variables]
    if few := _few_values(design):
        notes.append(
            "Too few distinct values for a full curve, so the basis is smaller: "
            f"{listing(few)}."
        )
    if tight := state.too_small:
        sizes = {
            m.variable: len(m.variances)
            for c in state.basis.components
            for m in c.margins
        }
        advice = listing(f"s({names[j]}, k={2 * sizes[j]})" for j in tight)
        notes.append(f"The basis may be too small for the curve. Try {advice}.")
    if settings.estimator == "auto" and state.estimator == "onestep":
        notes.append(
            "Many small terms predicted clearly better than a few strong ones, so the "
            'weakest kept terms may be noise. estimator="relaxed" gives the short list.'
        )
    if settings.family.is_probability and np.ptp(design.y) > 0:
        ones, zeros = mu[design.y > 0], mu[design.y < 1]
        if ones.min() > zeros.max():
            notes.append(
                "The fit separates the two outcomes perfectly. Only the penalty keeps "
                "the effects finite, so do not trust their sizes."
            )
    return notes


def _few_values(design: Design) -> list[str]:
    formula, found = design.formula, []
    smooth = {
        j
        for t in formula.terms
        for j, s in zip(t.variables, t.smooth, strict=True)
        if s
    }
    for j in sorted(smooth):
        if len(np.unique(design.x[:CHECKED_ROWS, j])) <= FEW_VALUES:
            count = len(np.unique(design.x[:, j]))
            if 1 < count <= FEW_VALUES:
                found.append(f"{formula.variables[j].name} has {count}")
    return found
