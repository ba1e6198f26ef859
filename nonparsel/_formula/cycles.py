"""The period of a cyclic curve, where the formula leaves it to the data."""

import numpy as np

from .._runtime.arrays import Floats
from .spec import OBSERVED_RANGE, Formula, Variable


def with_period(variable: Variable, x: Floats) -> Variable:
    """The range of ``x``, and one step more if it counts in steps, as months do."""
    if variable.periodic != OBSERVED_RANGE:
        return variable
    period = float(x.min()), float(x.max()) + _step(x)
    return variable._replace(periodic=period if np.ptp(x) else None)


def cycle_notes(formula: Formula, x: Floats) -> tuple[list[str], list[str]]:
    """What must be warned of, and what need only be noted."""
    doubts, notes = [], []
    curves = {
        j
        for term in formula.terms
        if any(term.smooth)
        for j, smooth in zip(term.variables, term.smooth, strict=True)
        if smooth and formula.variables[j].periodic
    }
    for j in sorted(curves):
        variable, seen = formula.variables[j], x[~np.isnan(x[:, j]), j]
        low, high = seen.min(), seen.max()
        if not (step := _step(seen)):
            continue
        first, last = (
            variable.spell(v) if variable.kind == "date" else f"{v:g}"
            for v in (low, high)
        )
        if variable.periodic == OBSERVED_RANGE:
            doubts.append(
                f"{variable.name} runs from {first} to {last} in steps of {step:g}, so "
                f"its cycle is taken to be {high + step - low:g} long. To confirm "
                f"that, write periodic=({low:g}, {high + step:g}) in place of bs. If "
                f"{first} and {last} are one point, as in mgcv, write "
                f"periodic=({low:g}, {high:g})."
            )
        elif variable.periodic == (low, high):
            notes.append(
                f"{first} and {last} are one point of the cycle of {variable.name}. If "
                f"they are neighbours, write periodic=({low:g}, {high + step:g})."
            )
    return doubts, notes


def _step(x: Floats) -> float:
    """Between values that are whole, or evenly spaced. Zero for any others."""
    gaps = np.diff(np.unique(x))
    if not len(gaps):
        return 0.0
    if np.all(x == np.round(x)) and np.ptp(x) < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(gaps.mean()) if np.allclose(gaps, gaps[0], 1e-6, 0) else 0.0
