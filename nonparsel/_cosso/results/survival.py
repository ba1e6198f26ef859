"""What a Cox fit adds to COSSO's results: survival curves, and checks of the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._families import Response
from ..._families.survival.risk import RiskSets, concordance, kaplan_meier
from ..._formula.data.table import Table
from ..._formula.data.values import read_values
from ..._formula.terms.survival import rounding
from ..._reporting.survival import (
    Group,
    OverTime,
    draw_effects_over_time,
    draw_survival,
    draw_survival_diagnostics,
)
from ..._runtime.arrays import Floats
from ..._runtime.caller import warn
from ..._runtime.memory import check_output
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing
from ...exceptions import DataWarning
from ..problems import is_curve
from .hazards import effects_over_time, failed_shares, proportional_tests
from .part import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A term with more columns is tested as one fitted function, as a curve is.
MOST_TESTED_COLUMNS = 20
# The summary mentions a term whose test has this p-value, over the number of terms.
NOTABLE = 0.05
# The figure of survival curves has at most so many rows, and so many times.
MOST_CURVES, CURVE_TIMES = 20, 300
# Its legend has room for the values of so many columns.
MOST_NAMED = 3

Predict = Callable[[Any], pd.Series]


@dataclass(frozen=True, eq=False)
class Survival(Part):
    """``hazards`` are the relative ones of the fitted rows."""

    hazards: Floats

    @cached_property
    def response(self) -> Response:
        return Response.of(self.design)

    def curves(self, predict: Predict, newdata: Any, times: Any) -> pd.DataFrame:
        sets = self._risk_sets
        at = sets.line.times if times is None else _read_times(times)
        reached = at + (slack := rounding(self.design.y))
        if (at - slack > (longest := self.design.y.max())).any():
            warn(
                f"No row was followed past time {longest:g}, so the data say nothing "
                f"of survival to {at.max():g}. The last chances are carried on.",
                DataWarning,
            )
        hazards = predict(newdata)
        way_out = "Name a few times in times=, or predict fewer rows at once."
        check_output(len(hazards), len(at), "times", way_out)
        baseline = sets.baseline()[sets.line.times.searchsorted(reached, "right")]
        chances = np.outer(hazards, -baseline)
        columns = pd.Index(at, name="time", copy=True)
        return pd.DataFrame(
            np.exp(chances, out=chances), hazards.index, columns, copy=False
        )

    def concordance(self) -> float:
        sets = self._risk_sets
        return concordance(self.response, sets.hazards, sets.weights)

    def proportional_hazards(self) -> pd.DataFrame:
        index = pd.Index([*self.labels[self.state.terms], "All terms"], name="term")
        columns = ["statistic", "df", "pvalue"]
        table = pd.DataFrame(self._proportional_tests, index, columns, copy=True)
        return table.astype({"df": int})

    def note(self) -> str:
        pvalues = self._proportional_tests[:-1, 2]
        changing = self.state.terms[pvalues * len(pvalues) < NOTABLE]
        return (
            f"Hazards do not look proportional for {listing(self.labels[changing])}, "
            'so the effect shown is an average over time. See plot("hazards") and '
            "proportional_hazards()."
        ) * bool(len(changing))

    def plots(self, predict: Predict) -> dict[str, Callable[..., Figure]]:
        return {
            "diagnostics": self._plot_diagnostics,
            "hazards": self._plot_hazards,
            "survival": partial(self._plot_survival, predict),
        }

    @property
    def _risk_sets(self) -> RiskSets:
        return RiskSets(self.response, self.hazards, self.design.weights)

    @cached_property
    def _proportional_tests(self) -> Floats:
        design, state, terms = self.design, self.state, []
        for j in state.terms.tolist():
            basis = state.basis.take(np.flatnonzero(state.basis.owners == j))
            if is_curve(design, j) or basis.layout.width > MOST_TESTED_COLUMNS:
                terms.append(state.term(j, design.x)[None])
            else:
                terms.append(basis.matrix(design.x).T)
        with single_threaded_blas():
            return proportional_tests(self.response, self._risk_sets, terms)

    def _plot_survival(self, predict: Predict, at: Any = None) -> Figure:
        if at is None:
            return draw_survival(self._risk_groups())
        times = np.linspace(0, self.design.y.max(), CURVE_TIMES)
        table = self.curves(predict, at, times)
        if len(table) > MOST_CURVES:
            raise ValueError(
                f"at has {len(table):,} rows, and at most {MOST_CURVES} can be drawn."
            )
        pairs = zip(self._row_names(at), table.to_numpy(), strict=True)
        return draw_survival([Group(name, times, row) for name, row in pairs])

    def _row_names(self, at: Any) -> list[str]:
        """Their labels or, for rows that are only numbered, what sets them apart."""
        table, formula = Table(at, "at"), self.design.formula
        used = {str(name) for v in formula.variables for name in v.columns}
        frame = table.frame.loc[:, [name in used for name in table.names]]
        frame = frame.loc[:, frame.nunique() > 1]
        if frame.index.dtype.kind != "i" or not 0 < frame.shape[1] <= MOST_NAMED:
            return list(map(str, frame.index))
        return [
            ", ".join(
                f"{name} = {value:g}"
                if isinstance(value, float)
                else f"{name} = {value}"
                for name, value in row.items()
            )
            for row in frame.to_dict("records")
        ]

    def _plot_hazards(self, terms: Sequence[str] | None = None) -> Figure:
        state, kept = self.state, self.state.terms.tolist()
        shown = (
            kept if terms is None else self.design.formula.find_terms(terms, "terms")
        )
        if dropped := [self.labels[j] for j in shown if j not in kept]:
            raise ValueError(f"terms names {listing(dropped)}, which was not kept.")
        return draw_effects_over_time(
            [
                self._over_time(
                    self.labels[j],
                    state.term(j, self.design.x),
                    self._proportional_tests[kept.index(j), 2],
                )
                for j in shown
            ]
        )

    def _plot_diagnostics(self) -> Figure:
        linear = np.log(self.hazards) - self.design.offset
        over_time = self._over_time("", linear, self._proportional_tests[-1, 2])
        return draw_survival_diagnostics(
            np.log(self.hazards),
            self.response.events - self._risk_sets.expected,
            over_time if len(self.state.terms) else None,
            self._risk_groups(),
        )

    def _over_time(self, label: str, values: Floats, pvalue: float) -> OverTime:
        y, sets = self.design.y, self._risk_sets
        effects = effects_over_time(sets, values)
        return OverTime(
            label,
            y[sets.line.steps],
            failed_shares(self.response, sets),
            effects,
            pvalue,
        )

    def _risk_groups(self) -> list[Group]:
        """Thirds of the fitted rows by their risk, as predicted and as seen."""
        y, sets, groups = self.design.y, self._risk_sets, []
        cuts = np.quantile(sets.hazards, [1 / 3, 2 / 3], method="lower")
        codes = cuts.searchsorted(sets.hazards)
        used = np.unique(codes)
        names = {1: ["all rows"], 2: ["low risk", "high risk"]}.get(
            len(used), ["low risk", "middle risk", "high risk"]
        )
        for code, name in zip(used, names, strict=True):
            rows = codes == code
            hazards, weights = sets.hazards[rows], sets.weights[rows]
            times = np.linspace(0, y[rows].max(), CURVE_TIMES)
            baseline = sets.baseline()[sets.line.times.searchsorted(times, "right")]
            fitted = [
                np.average(np.exp(-h * hazards), weights=weights) for h in baseline
            ]
            events, seen = kaplan_meier(self.response.take(rows), weights)
            seen = seen[events.searchsorted(times, "right")]
            groups.append(Group(name, times, np.array(fitted), seen))
        return groups


class NotSurvival(ValueError, AttributeError):
    """Also an `AttributeError`, so that ``hasattr`` and ``inspect`` pass over it."""


def _read_times(times: Any) -> Floats:
    if np.ndim(times) > 1:
        raise ValueError("times must be one number, or a list of them.")
    found = read_values(pd.Series(times if np.ndim(times) else [times]), "times")
    if found.kind not in ("number", "duration") or not (found.numbers >= 0).all():
        raise ValueError(
            "times must be numbers or durations, none missing or negative."
        )
    return found.numbers
