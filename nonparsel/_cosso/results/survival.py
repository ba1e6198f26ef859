"""What a Cox fit adds to COSSO's results: survival curves, and checks of the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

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
from .random_effects import DependentResults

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


class SurvivalResults(DependentResults):
    """The part of `COSSOResults` for a response ``Surv(time, event)``."""

    def predict_survival(self, newdata: Any = None, times: Any = None) -> pd.DataFrame:
        """The chance that each row survives past each time, under a Cox model.

        Parameters
        ----------
        newdata : DataFrame, optional
            As for `predict`. By default, the rows of the fit.
        times : number or list of numbers, optional
            In the units of the response; durations count as days. By default, the
            times of the events. Past the longest follow-up the chance is held, with a
            warning.

        Returns
        -------
        DataFrame
            Rows by times.

        Examples
        --------
        >>> from nonparsel import fit
        >>> rng = np.random.default_rng(0)
        >>> dose = rng.random(500)
        >>> life = rng.exponential(np.exp(dose))
        >>> data = {"dose": dose, "time": life.clip(max=3), "died": life < 3}
        >>> result = fit("Surv(time, died) ~ dose", data)
        >>> result.predict_survival({"dose": [0, 1]}, times=[1, 2]).round(1)
        time  1.0  2.0
        0     0.4  0.1
        1     0.7  0.4
        """
        self._require_survival("predict_survival")
        sets = self._risk_sets
        at = sets.line.times if times is None else _read_times(times)
        reached = at + (slack := rounding(self._design.y))
        if (at - slack > (longest := np.abs(self._design.y).max())).any():
            warn(
                f"No row was followed past time {longest:g}, so the data say nothing "
                f"of survival to {at.max():g}. The last chances are carried on.",
                DataWarning,
            )
        hazards = self.predict(newdata)
        way_out = "Name a few times in times=, or predict fewer rows at once."
        check_output(len(hazards), len(at), "times", way_out)
        baseline = sets.baseline()[sets.line.times.searchsorted(reached, "right")]
        chances = np.outer(hazards, -baseline)
        columns = pd.Index(at, name="time", copy=True)
        return pd.DataFrame(
            np.exp(chances, out=chances), hazards.index, columns, copy=False
        )

    @property
    def concordance(self) -> float:
        """Of two fitted rows, how often a Cox model ranks the earlier failure riskier.

        This is Harrell's C. It is 0.5 for a guess and 1 for a perfect order.
        """
        self._require_survival("concordance")
        sets = self._risk_sets
        return concordance(self._design.y, sets.hazards, sets.weights)

    def proportional_hazards(self) -> pd.DataFrame:
        """Test whether each kept term of a Cox model has the same effect at all times.

        A small p-value says that it does not, so that its hazard ratio is an average
        over follow-up. ``plot("hazards")`` shows how it changes.

        Returns
        -------
        DataFrame
            By term, and then for ``"All terms"``: a chi-square ``statistic``, its
            ``df`` and its ``pvalue``. For lines and factors they are those of R's
            ``cox.zph``. A curve is tested as a whole, on one degree of freedom.

        Examples
        --------
        >>> from nonparsel import fit
        >>> rng = np.random.default_rng(0)
        >>> surgery = rng.random(400) < 0.5
        >>> time = rng.weibull(np.where(surgery, 0.5, 2.0))  # Risky only at first.
        >>> result = fit("Surv(time) ~ surgery", {"time": time, "surgery": surgery},
        ...              keep=True)
        >>> bool(result.proportional_hazards().loc["surgery", "pvalue"] < 0.001)
        True
        """
        self._require_survival("proportional_hazards")
        index = pd.Index([*self._labels[self._state.terms], "All terms"], name="term")
        columns = ["statistic", "df", "pvalue"]
        table = pd.DataFrame(self._proportional_tests, index, columns, copy=True)
        return table.astype({"df": int})

    def _require_survival(self, asked: str) -> None:
        if not self._family.is_survival:
            raise _NotSurvival(
                f"{asked} needs a Cox model, with a response such as Surv(time, event)."
            )

    @property
    def _risk_sets(self) -> RiskSets:
        return RiskSets(self._design.y, self._mu, self._design.weights)

    @cached_property
    def _proportional_tests(self) -> Floats:
        design, state, terms = self._design, self._state, []
        for j in state.terms.tolist():
            basis = state.basis.take(np.flatnonzero(state.basis.owners == j))
            if is_curve(design, j) or basis.layout.width > MOST_TESTED_COLUMNS:
                terms.append(state.term(j, design.x)[None])
            else:
                terms.append(basis.matrix(design.x).T)
        with single_threaded_blas():
            return proportional_tests(design.y, self._risk_sets, terms)

    def _hazards_note(self) -> str:
        if not self._family.is_survival:
            return ""
        pvalues = self._proportional_tests[:-1, 2]
        changing = self._state.terms[pvalues * len(pvalues) < NOTABLE]
        return (
            f"Hazards do not look proportional for {listing(self._labels[changing])}, "
            'so the effect shown is an average over time. See plot("hazards") and '
            "proportional_hazards()."
        ) * bool(len(changing))

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        if not self._family.is_survival:
            return super()._plots()
        return super()._plots() | {
            "diagnostics": self._plot_survival_diagnostics,
            "hazards": self._plot_hazards,
            "survival": self._plot_survival,
        }

    def _plot_survival(self, at: Any = None) -> Figure:
        if at is None:
            return draw_survival(self._risk_groups())
        times = np.linspace(0, np.abs(self._design.y).max(), CURVE_TIMES)
        table = self.predict_survival(at, times)
        if len(table) > MOST_CURVES:
            raise ValueError(
                f"at has {len(table):,} rows, and at most {MOST_CURVES} can be drawn."
            )
        pairs = zip(self._row_names(at), table.to_numpy(), strict=True)
        return draw_survival([Group(name, times, row) for name, row in pairs])

    def _row_names(self, at: Any) -> list[str]:
        """Their labels or, for rows that are only numbered, what sets them apart."""
        table, formula = Table(at, "at"), self._design.formula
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
        state, kept = self._state, self._state.terms.tolist()
        shown = (
            kept if terms is None else self._design.formula.find_terms(terms, "terms")
        )
        if dropped := [self._labels[j] for j in shown if j not in kept]:
            raise ValueError(f"terms names {listing(dropped)}, which was not kept.")
        return draw_effects_over_time(
            [
                self._over_time(
                    self._labels[j],
                    state.term(j, self._design.x),
                    self._proportional_tests[kept.index(j), 2],
                )
                for j in shown
            ]
        )

    def _plot_survival_diagnostics(self) -> Figure:
        linear = self._fitted_linear()
        over_time = self._over_time("", linear, self._proportional_tests[-1, 2])
        return draw_survival_diagnostics(
            np.log(self._mu),
            self.resid.to_numpy(),
            over_time if len(self._state.terms) else None,
            self._risk_groups(),
        )

    def _over_time(self, label: str, values: Floats, pvalue: float) -> OverTime:
        y, sets = self._design.y, self._risk_sets
        effects = effects_over_time(sets, values)
        return OverTime(
            label, y[sets.line.steps], failed_shares(y, sets), effects, pvalue
        )

    def _risk_groups(self) -> list[Group]:
        """Thirds of the fitted rows by their risk, as predicted and as seen."""
        y, sets, groups = self._design.y, self._risk_sets, []
        cuts = np.quantile(sets.hazards, [1 / 3, 2 / 3], method="lower")
        codes = cuts.searchsorted(sets.hazards)
        used = np.unique(codes)
        names = {1: ["all rows"], 2: ["low risk", "high risk"]}.get(
            len(used), ["low risk", "middle risk", "high risk"]
        )
        for code, name in zip(used, names, strict=True):
            rows = codes == code
            hazards, weights = sets.hazards[rows], sets.weights[rows]
            times = np.linspace(0, np.abs(y[rows]).max(), CURVE_TIMES)
            baseline = sets.baseline()[sets.line.times.searchsorted(times, "right")]
            fitted = [
                np.average(np.exp(-h * hazards), weights=weights) for h in baseline
            ]
            events, seen = kaplan_meier(y[rows], weights)
            seen = seen[events.searchsorted(times, "right")]
            groups.append(Group(name, times, np.array(fitted), seen))
        return groups


class _NotSurvival(ValueError, AttributeError):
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
