"""What a Cox fit adds to COSSO's results: survival curves, and checks of the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._base.options import error_rate
from ..._families import Response
from ..._families.survival.risk import RiskSets, concordance, kaplan_meier, pooled_times
from ..._formula import read_rows
from ..._formula.data.table import Table
from ..._formula.data.values import read_values
from ..._formula.newdata.strata import strata_of
from ..._formula.terms.strata import stratum_name
from ..._formula.terms.survival import rounding
from ..._reporting.survival import (
    CURVE_TIMES,
    RISK_NAMES,
    Group,
    OverTime,
    draw_effects_over_time,
    draw_survival,
    draw_survival_diagnostics,
)
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.caller import warn
from ..._runtime.memory import check_output
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing
from ...exceptions import DataWarning
from ..inference.reference import Reference
from ..problems import is_curve
from .hazards import effects_over_time, failed_shares, proportional_tests
from .part import Part
from .predictor import LinearPredictor
from .survival_limits import Asked, survival_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A term with more columns is tested as one fitted function, as a curve is.
MOST_TESTED_COLUMNS = 20
# The summary mentions a term whose test has this p-value, over the number of terms.
NOTABLE = 0.05
# The figure of survival curves has at most so many rows.
MOST_CURVES = 20
WAY_OUT = "Name a few times in times=, or predict fewer rows at once."
# Its legend has room for the values of so many columns.
MOST_NAMED = 3

Predict = Callable[[Any], pd.Series]


@dataclass(frozen=True, eq=False)
class Survival(Part):
    predictor: LinearPredictor

    @cached_property
    def hazards(self) -> Floats:
        """The relative ones of the fitted rows."""
        return self.settings.family.mean(self.predictor.fitted + self.design.offset)

    @cached_property
    def response(self) -> Response:
        return Response.of(self.design)

    def curves(self, predict: Predict, newdata: Any, times: Any) -> pd.DataFrame:
        asked = self._asked(predict, newdata, times)
        columns = pd.Index(asked.times, name="time", copy=True)
        return pd.DataFrame(
            self._chances(asked), asked.hazards.index, columns, copy=False
        )

    def interval(
        self,
        predict: Predict,
        reference: Reference,
        newdata: Any,
        times: Any,
        alpha: float,
    ) -> pd.DataFrame:
        asked = self._asked(predict, newdata, times)
        check_output(4 * len(asked.hazards), len(asked.times), "times", WAY_OUT)
        lower, upper = self._limits(asked, reference, newdata, alpha)
        found = {"estimate": self._chances(asked), "lower": lower, "upper": upper}
        return pd.DataFrame(
            {"time": np.tile(asked.times, len(lower))}
            | {name: values.ravel() for name, values in found.items()},
            asked.hazards.index.repeat(len(asked.times)),
        )

    def bands(
        self,
        predict: Predict,
        reference: Reference,
        at: Any = None,
        alpha: float = 0.05,
    ) -> Figure:
        if at is None:
            raise ValueError(
                'Bands are for the curves of given rows: plot("survival", at=rows, '
                "bands=True)."
            )
        asked, groups = self._drawn(predict, at)
        limits = np.stack(self._limits(asked, reference, at, alpha), axis=1)
        pairs = zip(groups, limits, strict=True)
        return draw_survival(
            [g._replace(limits=own[:, : len(g.times)]) for g, own in pairs]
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

    def _asked(
        self, predict: Predict, newdata: Any, times: Any, warns: bool = True
    ) -> Asked:
        line, slack = self._risk_sets.line, rounding(self.design.y)
        at = np.unique(line.times) if times is None else _read_times(times)
        strata, is_known = strata_of(self.design, newdata)
        hazards = predict(newdata) * np.where(is_known, 1.0, np.nan)
        check_output(len(hazards), len(at), "times", WAY_OUT)
        longest, doubts = self._longest(strata), []
        if (
            warns
            and times is not None
            and (at.max(initial=0.0) - slack > longest).any()
        ):
            where = ""
            if strata is not None:
                name = stratum_name(
                    self.design.formula.strata, strata[longest.argmin()]
                )
                where = f" where {name}"
            doubts.append(
                f"No row{where} was followed past time {longest.min():g}, so the data "
                f"say nothing of survival to {at.max():g}. The last chances are "
                "carried on."
            )
        if (
            strata is not None
            and (idle := is_known & ~np.isin(strata, line.strata)).any()
        ):
            name = stratum_name(self.design.formula.strata, strata[idle][0])
            doubts.append(
                f"The stratum where {name} had no events, so its survival is estimated "
                "as 1, with no limits."
            )
        if doubts:
            warn(" ".join(doubts), DataWarning)
        if strata is None:
            return Asked(hazards, at, None, line.reached(at + slack)[None])
        used, codes = np.unique(strata, return_inverse=True)
        return Asked(
            hazards, at, strata, line.reached(at + slack, used[:, None])[codes]
        )

    def _longest(self, strata: Ints | None) -> Floats:
        """The follow-up of each of these strata, or of all rows."""
        if strata is None:
            return self.design.y.max(keepdims=True)
        ends = pd.Series(self.design.y).groupby(self.design.stratum).max()
        return np.asarray(ends.loc[strata], dtype=float)

    def _chances(self, asked: Asked) -> Floats:
        chances = (
            -asked.hazards.to_numpy()[:, None]
            * self._risk_sets.baseline()[asked.reached]
        )
        return np.asarray(np.exp(chances, out=chances))

    def _limits(
        self, asked: Asked, reference: Reference, newdata: Any, alpha: float
    ) -> tuple[Floats, Floats]:
        formula, sets, alpha = self.design.formula, self._risk_sets, error_rate(alpha)
        if formula.random:
            raise ValueError(
                "Limits for survival are not supported with random effects. For "
                "related rows pass groups=."
            )
        x = self.design.x
        if newdata is not None:
            x = read_rows(
                formula, newdata, formula.variables_in(self.kept), others=True
            ).x
        with single_threaded_blas():
            return survival_limits(sets, reference.means, x, asked, alpha)

    def _plot_survival(self, predict: Predict, at: Any = None) -> Figure:
        return draw_survival(
            self._risk_groups() if at is None else self._drawn(predict, at)[1]
        )

    def _drawn(self, predict: Predict, at: Any) -> tuple[Asked, list[Group]]:
        """The curves of these rows, each as far as its stratum was followed."""
        times = np.linspace(self._earliest, self.design.y.max(), CURVE_TIMES)
        asked = self._asked(predict, at, times, warns=False)
        if (count := len(asked.hazards)) > MOST_CURVES:
            raise ValueError(
                f"at has {count:,} rows, and at most {MOST_CURVES} can be drawn."
            )
        ends = np.resize(times.searchsorted(self._longest(asked.strata)) + 1, count)
        rows = zip(self._row_names(at), self._chances(asked), ends, strict=True)
        return asked, [Group(name, times[:end], row[:end]) for name, row, end in rows]

    @property
    def _earliest(self) -> float:
        return 0.0 if self.design.entry is None else float(self.design.entry.min())

    def _row_names(self, at: Any) -> list[str]:
        """Their labels or, for rows that are only numbered, what sets them apart."""
        table, formula = Table(at, "at"), self.design.formula
        used = {
            str(name)
            for v in (*formula.variables, *formula.strata)
            for name in v.columns
        }
        frame = table.frame.loc[:, [name in used for name in table.names]]
        if frame.index.dtype.kind != "i":
            return list(map(str, frame.index))
        if len(frame) > 1:
            frame = frame.loc[:, frame.nunique() > 1]
        if not 0 < frame.shape[1] <= MOST_NAMED:
            return [f"row {label}" for label in frame.index]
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
        linear = self.predictor.fitted
        over_time = self._over_time("", linear, self._proportional_tests[-1, 2])
        return draw_survival_diagnostics(
            np.log(self.hazards),
            self.response.events - self._risk_sets.expected,
            over_time if len(self.state.terms) else None,
            self._risk_groups(),
        )

    def _over_time(self, label: str, values: Floats, pvalue: float) -> OverTime:
        y, sets = self.design.y, self._risk_sets
        steps = (
            y[sets.line.steps],
            failed_shares(self.response, sets),
            effects_over_time(sets, values),
        )
        order = np.argsort(steps[0], kind="stable")  # Across the strata.
        times, shares, effects = (part[order] for part in steps)
        return OverTime(label, times, shares, effects, pvalue)

    def _risk_groups(self) -> list[Group]:
        """Thirds of the fitted rows by their risk, as predicted and as seen."""
        y, sets, groups = self.design.y, self._risk_sets, []
        cuts = np.quantile(sets.hazards, [1 / 3, 2 / 3], method="lower")
        codes = cuts.searchsorted(sets.hazards)
        used = np.unique(codes)
        for code, name in zip(used, RISK_NAMES[len(used)], strict=True):
            rows = codes == code
            times = np.linspace(self._earliest, y[rows].max(), CURVE_TIMES)
            groups.append(Group(name, times, *self._fitted_and_seen(rows, times)))
        return groups

    def _fitted_and_seen(self, rows: Bools, times: Floats) -> tuple[Floats, Floats]:
        """With strata or late entry, both follow the rows that are then at risk.

        They are then Nelson and Aalen's, since Kaplan and Meier's would end at the
        death of a lone first entrant.
        """
        sets, response = self._risk_sets, self.response
        if not response.is_divided:
            hazards, weights = sets.hazards[rows], sets.weights[rows]
            baseline = sets.baseline()[sets.line.reached(times)]
            each = [np.average(np.exp(-h * hazards), weights=weights) for h in baseline]
            events, seen = kaplan_meier(response.take(rows), weights)
            return np.array(each), seen[events.searchsorted(times, "right")]
        line, steps, weights = (
            response.cached(pooled_times),
            sets.line.steps,
            sets.weights * rows,
        )
        at_risk = np.maximum(line.spans.by_time(weights), 1e-300)
        fitted, seen = (
            np.exp(-np.cumsum(line.sums(counts, steps) / at_risk))[line.reached(times)]
            for counts in (
                sets.means(rows.astype(float)) * sets.step_weights,
                weights[steps],
            )
        )
        return fitted, seen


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
