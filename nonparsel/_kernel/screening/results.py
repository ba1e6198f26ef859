"""The results of MEKRO and IFBIS."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._base.effects.plotting import rows_of
from ..._inference import RowWeights
from ..._reporting import Fact
from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner, single_threaded_blas
from ..._runtime.stored import stored
from ..._runtime.wording import listing
from ..results import KernelResults
from ..smoothing.scale import UnitScale, scale_note
from .bootstrap import SelectionResampler
from .ifbis import Round, sample_size
from .plots import draw_path
from .ranking_results import Screened, rule_text
from .selection import SelectionSettings, SelectionState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STOPS = {
    "stable": "selection unchanged",
    "size": "max_variables reached",
    "cycle": "selection repeated",
    "limit": "round limit",
}


class _SelectionResults(KernelResults[SelectionSettings, SelectionState]):
    @property
    def converged(self) -> bool:
        """False if an iteration limit was reached."""
        finished = self._state.selection.stop != "limit"
        return finished and self._round.path.chosen.converged

    @property
    def bandwidths(self) -> pd.Series:
        """The fit's bandwidths, ``inf`` for a variable that was dropped.

        Each is the Gaussian kernel's standard deviation as a share of what
        ``table["scale"]`` names: the variable's "range", its range "trimmed" of
        far-out values, or its ranks ("rank").
        """
        state = self._state
        values = np.full(len(state.labels), np.inf)
        values[list(state.selection.variables)] = state.smoother.bandwidths
        return pd.Series(values, self._labels, name="bandwidth")

    @property
    def path(self) -> pd.DataFrame:
        """MEKRO's inverse bandwidths, with a row for each budget xi."""
        candidates = self._round.candidates
        values = np.array([s.inverse_bandwidths for s in self._round.path.solutions])
        return pd.DataFrame(
            values[:, np.argsort(candidates)],
            self.tuning.index,
            self._names(candidates),
        )

    @property
    def tuning(self) -> pd.Series:
        """The criterion along `path`. Lower is better."""
        solutions = self._round.path.solutions
        budgets = pd.Index([s.budget for s in solutions], name="xi")
        return pd.Series(
            [s.criterion for s in solutions], budgets, name=self._criterion
        )

    @property
    def penalty(self) -> float:
        """The budget xi that was chosen or given."""
        return self._round.path.chosen.budget

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._state.labels, name="term")

    @property
    def _round(self) -> Round:
        return self._state.selection.rounds[self._state.selection.final]

    @property
    def _criterion(self) -> str:
        return {"bic": "BIC", "aicc": "AICc"}[self._settings.search.mekro.criterion]

    def _names(self, positions: Iterable[int]) -> list[str]:
        return [self._state.labels[j] for j in sorted(positions)]

    def _kept(self) -> Sequence[int]:
        return self._state.used

    def _unit(self, x: Floats) -> Floats:
        """The kept variables on the smoother's scale."""
        used, smoother = list(self._state.used), self._state.smoother
        x, known = x[:, used], self._design.x[:, used]
        is_factor = [count > 0 for count in smoother.levels]
        unit = UnitScale.of(known, is_factor)(x)
        for k in np.flatnonzero([s != "range" for s in self._state.selection.scales]):
            values, first = np.unique(known[:, k], return_index=True)
            unit[:, k] = np.interp(x[:, k], values, smoother.x[first, k])
        return unit

    def _linear(self, x: Floats) -> Floats:
        return self._state.smoother.predict(self._unit(x), self._runner)

    def _resampler(self, weights: RowWeights, runner: Runner) -> SelectionResampler:
        design, state = self._design, self._state
        tried = design.x if state.tried is None else state.tried
        return SelectionResampler(
            state, self._settings, tried, self._unit, weights, runner
        )

    def _table(self) -> pd.DataFrame:
        selection, bandwidths = self._state.selection, self.bandwidths
        scale = np.full(len(bandwidths), None, dtype=object)
        for j, name, levels in zip(
            selection.variables,
            selection.scales,
            self._state.smoother.levels,
            strict=True,
        ):
            scale[j] = "factor" if levels else name
        return pd.DataFrame(
            {
                "selected": np.isfinite(bandwidths),
                "bandwidth": bandwidths,
                "scale": scale,
            }
        )

    @cached_property
    def _accuracy(self) -> tuple[float, float]:
        """The smoother's trace, and its leave-one-out root mean square error."""
        smoother = self._state.smoother
        with single_threaded_blas():
            return smoother.fitted()[1].sum(), np.sqrt(smoother.loo_error())

    @property
    def _total_edf(self) -> float:
        return float(self._accuracy[0])

    def _facts(self) -> list[Fact]:
        fixed = self._settings.search.mekro.penalty is not None
        smoother = self._state.smoother
        kind = ("local constant", "local linear")[smoother.degree]
        return [
            (
                f"Leave-{'one' if smoother.groups is None else 'group'}-out RMS",
                self._accuracy[1],
            ),
            ("Effective d.f.", self._accuracy[0]),
            ("Smoother", kind if smoother.levels else "the mean"),
            (f"Flexibility xi ({'fixed' if fixed else self._criterion})", self.penalty),
        ]

    def _notes(self) -> list[str]:
        selection = self._state.selection
        notes = scale_note(set(self.table["scale"]))
        if redundant := self._names(selection.redundant):
            notes.append(
                f"Left out as constant or a copy of another: {listing(redundant)}."
            )
        before, after = set(self._round.selected), set(selection.variables)
        for verb, moved in (("added", after - before), ("dropped", before - after)):
            if moved:
                notes.append(
                    f"After MEKRO, leave-one-out error {verb} "
                    f"{listing(self._names(moved))}."
                )
        if not after:
            notes.append("No variable was selected, so the fit is the mean.")
        elif self._accuracy[0] > 0.4 * self.nobs:
            notes.append(
                "The fit follows single rows closely, so R-squared flatters it. Go by "
                "the leave-one-out error."
            )
        return notes

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "effects": partial(self._plot_effects, None),
            "path": self._plot_path,
            "diagnostics": self._plot_diagnostics,
        }

    def _plot_path(self, terms: Sequence[str] | None = None) -> Figure:
        kept = self._names(self._round.selected)
        if terms is not None:
            kept = rows_of(self.path.T, terms).index.tolist()
        return draw_path(self.path, self.tuning, kept, self.penalty)


@stored("MEKROResults")
class MEKROResults(_SelectionResults):
    """A kernel regression on the variables that `MEKRO` kept.

    ``plot()`` draws the "effects", the "path", the "response" or "diagnostics".

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> formula = "ozone ~ temperature + humidity + wind"
    >>> result = fit(formula, datasets.load_ozone(), method="mekro", penalty=12)
    >>> round(float((1 / result.bandwidths).sum()), 3)
    12.0
    """

    _title = "MEKRO kernel regression"


@stored("IFBISResults")
class IFBISResults(_SelectionResults):
    """A kernel regression on the columns that `IFBIS` kept.

    ``predict`` needs only those columns. ``path`` is MEKRO's in the round that was
    kept. ``plot()`` draws the "effects", the first round's "importance", the
    "path", the "response" or "diagnostics".

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> result = fit("progression ~ .", datasets.load_diabetes(), method="ifbis")
    >>> result.history["step"].iloc[0]
    'marginal'
    """

    _title = "IFBIS kernel regression"

    @property
    def importance(self) -> pd.Series:
        """Each column's importance when taken alone, largest first."""
        return self._screened.table()["importance"]

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round: the columns that it screened in, and those it left.

        ``step`` is "marginal" or "conditional" for a screen followed by MEKRO, with
        MEKRO's ``xi`` and ``criterion``. A "refine" step has instead ``unexplained``,
        the leave-one-out error as a share of the response's variance.
        """
        selection = self._state.selection
        rows = [
            {
                "step": "conditional" if k else "marginal",
                "screened": self._names(r.screened),
                "selected": self._names(r.selected),
                "xi": r.path.chosen.budget,
                "criterion": r.path.chosen.criterion,
                "unexplained": np.nan,
            }
            for k, r in enumerate(selection.rounds)
        ]
        rows += [
            {
                "step": "refine",
                "screened": self._names(step.tried),
                "selected": self._names(step.selected),
                "unexplained": step.error,
            }
            for step in selection.steps
        ]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="round"))

    @property
    def _screened(self) -> Screened:
        state = self._state
        assert state.selection.ranking is not None
        return Screened(state.labels, state.selection.ranking, state.screened_rows)

    def _table(self) -> pd.DataFrame:
        ranking = self._screened.ranking
        return (
            super()
            ._table()
            .assign(
                importance=ranking.importance.measure,
                rank=np.argsort(ranking.order) + 1,
            )
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        history = self.history
        counts = {name: history[name].map(len) for name in ("screened", "selected")}
        rounds = history.assign(**counts).rename(
            columns={"selected": "kept", "criterion": self._criterion}
        )
        return {"Terms": self.table, "Round": rounds.dropna(axis="columns", how="all")}

    def _facts(self) -> list[Fact]:
        return [
            *super()._facts(),
            ("Columns screened", len(self._state.labels)),
            ("Rule", rule_text(self._settings.search.screening)),
            ("Stopped", STOPS[self._state.selection.stop]),
        ]

    def _notes(self) -> list[str]:
        notes = [*self._screened.notes(), *super()._notes()]
        rows = self._state.screened_rows
        if self._settings.rough and sample_size(rows) < rows:
            notes.append(
                "MEKRO's path is from a sample of the rows. Screening, refinement and "
                "the fit use all."
            )
        if self._state.filled:
            notes.append(
                "While candidates were compared, their gaps stood at the median or the "
                "commonest level."
                + " The fit uses only rows that have every kept variable."
                * (self._design.formula.imputation is None)
            )
        if self._state.selection.stop == "cycle":
            notes.append(
                "The rounds came back to an earlier selection, so the one with the "
                f"lowest {self._criterion} was kept."
            )
        return notes

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return super()._plots() | {"importance": self._screened.plot}
