"""The local level: what the intercept would be if typical covariates were zero.

The intercept itself is at covariates of zero, such as a house built in the year 0. It
then only mirrors the slopes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._base.effects.curves import Axis, Limits, TypicalRow
from ..._formula import Design
from ..._reporting.digits import USUAL_DIGITS, to_error
from ..._runtime.arrays import Floats, Ints
from ..problem import LAGRProblem
from .bootstrap_plots import draw_intervals
from .maps import Ground
from .plots import draw_coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoefficientPanels(NamedTuple):
    """LAGR's main figure, with the local level in the intercept's place."""

    design: Design
    problem: LAGRProblem
    ground: Ground

    def draw(
        self,
        params: pd.DataFrame,
        shown: list[int],
        limits: Limits | None,
        sharey: bool,
    ) -> Figure:
        """``shown`` has positions among ``params``, with any intercept's last."""
        design, problem, ground = self
        formula, params, level = design.formula, params.iloc[ground.rows], None
        if formula.intercept and 0 in shown:
            level = problem.settings.family.linear_name(formula.response.name)
            level += ", less offset" * bool(formula.offsets)
            typical = typical_rows(design, ground.rows)
            params = params.assign(Intercept=levels(problem, params, typical))
        params = params.iloc[:, shown]
        if limits is None:
            return draw_coefficients(ground, params, level, sharey)
        slopes = np.array(shown[:-1] if level else shown, dtype=np.intp)
        bands = [limits.draws.term_band(design.x[ground.rows], slopes, *limits[1:])]
        if level:
            bands.append(limits.draws.linear_band(typical, *limits[1:]))
        lower = np.column_stack([band.lower for band in bands])
        upper = np.column_stack([band.upper for band in bands])
        confidence = 1 - limits.alpha
        return draw_intervals(ground, params, lower, upper, level, confidence, sharey)


def typical_rows(design: Design, rows: Ints) -> Floats:
    """The row that the response plot holds, at the locations of these rows."""
    formula = design.formula
    used = formula.variables_in(range(len(formula.terms)))
    covariates = [j for j in used if j not in formula.modifiers]
    axes = [Axis(formula.variables[j], design.x[:, j], j) for j in formula.modifiers]
    mesh = [axis.data[rows] for axis in axes]
    return TypicalRow(design, covariates, {}).rows(axes, mesh).x


def levels(problem: LAGRProblem, params: pd.DataFrame, typical: Floats) -> Floats:
    return np.einsum("ij,ij->i", params.to_numpy(), problem.covariates(typical))


def level_note(design: Design, problem: LAGRProblem, params: pd.DataFrame) -> str:
    """Only where zero is outside the data of a covariate that is in the fit."""
    x = problem.covariates(design.x)
    outside = ((x.min(axis=0) > 0) | (x.max(axis=0) < 0)) & params.any().to_numpy()
    if not design.formula.intercept or not outside[1:].any():
        return ""
    found = levels(problem, params, typical_rows(design, np.arange(len(x))))
    low, high = (
        to_error(v, np.ptp(found), USUAL_DIGITS) for v in (min(found), max(found))
    )
    reach = f"is {low}" if low == high else f"runs from {low} to {high}"
    return (
        "The intercept is at covariates of zero, outside the data. At their typical "
        f"values, as plot() shows it, the level {reach}."
    )
