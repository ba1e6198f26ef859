"""The result of a COSSO fit."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._families import Family
from ..._inference import RowWeights
from ..._reporting import Fact, Summary
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from ..._runtime.stored import stored
from ..ceiling import held_down
from ..dependence.checks import dependence_notes
from ..inference.bootstrap import COSSOResampler
from ..inference.dependent_bootstrap import MixedResampler
from ..state import BY_PENALTY
from .notes import dropped_note, fit_notes
from .shapes import shapes_and_scales
from .summary import legend, summary_blocks
from .survival import SurvivalResults

CRITERIA = {"cv": "CV error", "gcv": "GCV score", "reml": "penalised REML"}
PENALTIES = {"onestep": "Limit on model size (M)", "exact": "Weight of the penalty"}
# The summary has intervals, and p-values, up to so many terms and so many terms times
# rows. Each then takes up to about a second.
QUICK_INTERVALS, QUICK_TESTS = (200, 2_500_000), (100, 300_000)


@stored("COSSOResults")
class COSSOResults(SurvivalResults):
    """A fitted `COSSO`.

    ``table`` has, for each term: ``selected``; ``effect``, the term's standard
    deviation over the rows, on the scale of the linear predictor; ``edf``;
    ``order``, its place of entry on the path; ``shape``, which is "straight", "curved"
    or "levels"; and the ``scale`` on which a curve is smooth, which is "range",
    "quantiles" or "ranks".

    ``plot`` draws ``"components"`` (``terms=[...]`` picks them), ``"path"``,
    ``"diagnostics"`` or ``"coefficients"``, a forest plot of `coefficient_table`. With
    random effects it also draws ``"random"``: each group's effects, in order. A Cox
    model has ``"survival"``, for thirds by risk or for the rows of ``at``, and
    ``"hazards"``, which shows each term's effect over time.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
    >>> result.table["selected"].to_dict()
    {'s(temperature)': True, 's(wind)': False}
    >>> result.predict({"temperature": [50, 90]}).round().tolist()
    [6.0, 25.0]
    """

    _title = "COSSO"

    @property
    def converged(self) -> bool:
        return bool(self._state.fit.converged)

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom. The intercept has one more."""
        return pd.Series(self._state.edf, self._labels, name="edf", copy=True)

    @property
    def path(self) -> pd.DataFrame:
        """Each term's standard deviation along the penalty, from the simplest model."""
        return pd.DataFrame(
            self._state.path, self._penalties(), self._labels, copy=True
        )

    @property
    def tuning(self) -> pd.Series:
        """The criterion along the penalty. Lower is better."""
        state = self._state
        return pd.Series(
            state.scores, self._penalties(), name=CRITERIA[state.criterion], copy=True
        )

    @property
    def penalty(self) -> float:
        """The number of terms selected; M for "onestep", or tau squared for "exact"."""
        return float(self._state.penalty)

    @property
    def estimator(self) -> str:
        """The estimator used."""
        return self._state.estimator

    @property
    def _family(self) -> Family:
        return self._settings.family

    def _penalties(self) -> pd.Index:
        name = "tau squared" if self.estimator == "exact" else "M"
        name = name if self._state.pooled is None else "terms"
        return pd.Index(self._state.penalties, name=name, copy=True)

    def _kept(self) -> list[int]:
        return sorted({*self._state.terms.tolist(), *self._settings.keep})

    def _linear(self, x: Floats) -> Floats:
        fit = self._state.fit
        linear = fit.intercept + self._state.basis.times(x, fit.beta)
        linear = held_down(self._design, self._state, x, linear)
        return linear + self._random.total(x) if self._random.cells else linear

    def _terms(self, x: Floats) -> dict[str, Floats]:
        fit, labels = self._state.fit, self._design.formula.labels
        level = fit.intercept + self._state.centres @ fit.beta
        terms = {label: self._state.term(j, x) for j, label in enumerate(labels)}
        return {"Intercept": np.full(len(x), level), **terms, **self._random.parts(x)}

    def _table(self) -> pd.DataFrame:
        state, count = self._state, len(self._design.formula.terms)
        order = pd.array([pd.NA] * count, dtype="Int64")
        order[state.order] = np.arange(1, len(state.order) + 1)
        columns = {
            "selected": np.isin(np.arange(count), self._kept()),
            "effect": state.effects,
            "edf": state.edf,
            "order": order,
        }
        words = shapes_and_scales(self._design.formula, state)
        shapes = pd.DataFrame(words, self._labels, ["shape", "scale"], dtype=object)
        return pd.DataFrame(columns, self._labels).join(shapes)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "Terms": self.table.sort_values("effect", ascending=False, kind="stable")
        }

    def summary(self) -> Summary:
        """The coefficients, the curves and the dropped terms, with p-values if quick.

        It prints as text, and converts to HTML or LaTeX.
        """
        summary, terms, slow = super().summary(), self.table, []
        ratio, shown = self._family.ratio_name, self._coefficient_is_kept
        if has_intervals := self._is_quick(*QUICK_INTERVALS):
            table = self.coefficient_table(exponentiate=ratio is not None)
        else:
            table = (self.params.map(np.exp) if ratio else self.params).to_frame(
                "estimate"
            )
            slow.append("coefficient_table() gives intervals")
        if self._is_quick(*QUICK_TESTS):
            terms["pvalue"] = self._tests[:, 1]
        else:
            slow.append("term_tests() gives p-values")
        names = {"estimate": ratio or "estimate", "lower": "2.5%", "upper": "97.5%"}
        table = table.drop(columns=["se"] * bool(ratio and has_intervals))
        table = table[shown].rename(columns=names)
        blocks = summary_blocks(terms, table, self._coding.owners[shown])
        blocks |= self._dependence_tables()
        notes = [
            *summary.notes,
            self._confounder_note() if has_intervals else "",
            self._hazards_note() if has_intervals else "",
            dropped_note(terms, blocks.get("Dropped")),
            " ".join(legend(blocks, self._design.formula, self._family)),
            f"Left out to keep this quick: {', and '.join(slow)}." * bool(slow),
        ]
        return dataclasses.replace(
            summary,
            tables=summary.tables | blocks,
            notes=tuple(filter(None, notes)),
            unprinted=(*summary.unprinted, *summary.tables),
        )

    def _is_quick(self, most_terms: int, most_cells: int) -> bool:
        """A factor's levels count as terms, ten to one."""
        terms = len(self._labels) + len(self._coding.names) // 10
        return terms <= most_terms and terms * self.nobs <= most_cells

    def _facts(self) -> list[Fact]:
        state, settings = self._state, self._settings
        tuned = {"cv": f"{settings.folds}-fold CV", "gcv": "GCV", "reml": "REML"}
        estimator = state.estimator if state.averaged_in is None else "blend"
        if settings.estimator != estimator:
            estimator += " (auto)"
        by = tuned[state.criterion] if settings.penalty is None else "the user"
        facts: list[Fact] = [
            *self._dependence_facts(),
            ("Total edf", self._total_edf),
            ("Terms kept", f"{len(self._kept()):,} of {len(state.edf):,}"),
            ("Estimator", estimator),
            ("Tuned by", by),
        ]
        if state.estimator in BY_PENALTY:
            facts.append((PENALTIES[state.estimator], self.penalty))
        return facts + [(f"CV error, {name}", error) for name, error in state.errors]

    def _notes(self) -> list[str]:
        mu = self.fittedvalues.to_numpy()
        doubts = fit_notes(self._design, self._settings, self._state, mu)
        return [
            *redundancy_notes(self._design),
            *doubts,
            *dependence_notes(self._design, self._random),
        ]

    def _needed_for(self, terms: Ints) -> list[int]:
        return self._design.formula.variables_in(terms.tolist())

    def _resampler(self, weights: RowWeights, runner: Runner) -> COSSOResampler:
        kind = COSSOResampler if self._state.mixed is None else MixedResampler
        return kind(*self._proxy, self._state, weights)
