"""The result of screening: a ranking of the columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._base.effects.plotting import rows_of
from ..._base.results.report import Report
from ..._reporting import Fact
from ..._runtime.stored import stored
from ..._runtime.wording import listing
from .fbis import FBISSettings, Ranking
from .plots import draw_importance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("FBISState")
@dataclass(frozen=True, eq=False)
class Screened:
    """A ranking with the columns' labels, and the number of rows with a response."""

    labels: tuple[str, ...]
    ranking: Ranking
    rows: int

    def table(self) -> pd.DataFrame:
        ranking, importance = self.ranking, self.ranking.importance
        selected = np.zeros(len(self.labels), dtype=bool)
        selected[ranking.kept] = True
        table = pd.DataFrame(
            {
                "selected": selected,
                "importance": importance.measure,
                "edf": importance.trace,
                "rows": importance.rows,
            },
            index=pd.Index(self.labels, name="term"),
        )
        return table.iloc[ranking.order]

    def notes(self) -> list[str]:
        importance, notes = self.ranking.importance, []
        if gapped := np.count_nonzero(importance.rows < self.rows):
            columns = "1 column has" if gapped == 1 else f"{gapped:,} columns have"
            notes.append(
                f"{columns} missing values. Each was screened on the rows that it "
                f"has, {importance.rows.min():,} at the fewest."
            )
        constant = np.flatnonzero(importance.trace < 1 + 1e-6)
        if len(constant):
            notes.append(f"Constant, so never selected: {self.listed(constant)}.")
        return notes

    def listed(self, positions: Sequence[int] | np.ndarray) -> str:
        return listing(self.labels[j] for j in positions)

    def plot(self, terms: Sequence[str] | None = None) -> Figure:
        table, ranking = self.table(), self.ranking
        named = None if terms is None else rows_of(table, terms)
        return draw_importance(table, named, ranking.importance.null, ranking.threshold)


def rule_text(settings: FBISSettings) -> str:
    if settings.top is not None:
        return f"top {settings.top:,}"
    if settings.tau is not None:
        return f"criterion, tau = {settings.tau:g}"
    if settings.quantile is not None:
        return f"permutation quantile {settings.quantile:g}"
    return "permutation tail"


@stored("FBISResults")
class FBISResults(Report[FBISSettings, Screened]):
    """The columns in order of importance, as `screen` returns them.

    ``selected`` and ``table`` list the most important first. ``plot()`` sets the
    importances against those of permuted data. A ranking does not predict.

    Examples
    --------
    >>> from nonparsel import datasets, screen
    >>> result = screen("progression ~ .", data=datasets.load_diabetes(), top=3)
    >>> result.importance.is_monotonic_decreasing, len(result.selected)
    (True, 3)
    """

    _title = "FBIS screening"

    @property
    def importance(self) -> pd.Series:
        """Each column's importance, largest first."""
        return self.table["importance"]

    @property
    def threshold(self) -> float:
        """The importance that a column needed.

        Under ``tau`` the cut also depends on a column's degrees of freedom, and this
        is the one for a typical column.
        """
        return self._state.ranking.threshold

    def _kept(self) -> Sequence[int]:
        return self._state.ranking.kept.tolist()

    def _table(self) -> pd.DataFrame:
        return self._state.table()

    def _facts(self) -> list[Fact]:
        ranking = self._state.ranking
        return [
            ("Columns screened", len(ranking.order)),
            ("Columns kept", len(ranking.kept)),
            ("Bandwidth", ranking.bandwidth),
            ("Transform", self._settings.transform),
            ("Rule", rule_text(self._settings)),
            ("Threshold", ranking.threshold),
            ("Largest under permutation", ranking.importance.null[0].max()),
        ]

    def _notes(self) -> list[str]:
        state, kept = self._state, self._state.ranking.kept
        notes = state.notes()
        if len((response := self._design.formula.response).levels) > 2:
            notes.append(
                f"{response.name} has {len(np.unique(self._design.y))} classes, taken "
                "in no order. Importance pools a least-squares curve for each."
            )
        level = np.abs(np.diff(state.ranking.importance.measure[kept])) < 1e-10
        if level.any():
            twins = kept[np.r_[level, False] | np.r_[False, level]]
            notes.append(f"Equal in importance, as copies are: {state.listed(twins)}.")
        if not len(kept):
            notes.append("No column stands out from noise when taken alone.")
        return [
            *notes,
            "Each column is judged alone: one that is only correlated with a cause is "
            'kept, and one that acts only with others is missed. method="ifbis" judges '
            "them together.",
        ]

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {"importance": self._state.plot}
