"""What the result of every fit, and of a screen, can say."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ..._families import GAUSSIAN, Family
from ..._formula import Design
from ..._formula.spec import ColumnName
from ..._reporting import Fact, Summary
from ..._runtime.parallel import AUTOMATIC, Runner
from ..._saving import Savable
from ..effects.plotting import draw_kind
from .facts import data_facts, data_notes
from .gaps import gap_notes, gap_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report[Settings, State](Savable):
    """Which terms were kept, as lists, a table, a summary and plots.

    All that it knows is in its three arguments, which are plain and never change.
    """

    _title: ClassVar[str]
    # How the fit was run, for the work that is left until it is asked for.
    _runner: Runner = AUTOMATIC

    def __init__(self, design: Design, settings: Settings, state: State) -> None:
        self._design = design
        self._settings = settings
        self._state = state

    def _asdict(self) -> dict[str, Any]:
        return {
            "design": self._design,
            "settings": self._settings,
            "state": self._state,
        }

    def _formula_functions(self) -> dict[str, Any]:
        return self._design.formula.functions

    @abstractmethod
    def _kept(self) -> Sequence[int]:
        """Positions of the kept terms in the formula."""

    @abstractmethod
    def _table(self) -> pd.DataFrame:
        """A row for each term, indexed by label, with a boolean column ``selected``."""

    @abstractmethod
    def _facts(self) -> list[Fact]:
        """How the fit was tuned, for the head of the summary."""

    @abstractmethod
    def _plots(self) -> dict[str, Callable[..., Figure]]:
        """The kinds of plot, the default first."""

    def _notes(self) -> list[str]:
        """Plain words on anything doubtful."""
        return []

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the summary, by title."""
        return {"Terms": self.table}

    @property
    def _family(self) -> Family:
        return GAUSSIAN

    @property
    def _labels(self) -> pd.Index:
        """Every candidate term."""
        return pd.Index(self._design.formula.labels, name="term")

    def _fit_facts(self) -> list[Fact]:
        return []

    @property
    def selected(self) -> list[str]:
        """Labels of the terms that were kept, without the intercept."""
        return [self._design.formula.terms[j].label for j in self._kept()]

    @property
    def selected_variables(self) -> list[ColumnName]:
        """The data columns in the terms that were kept."""
        return self._design.formula.columns_in(self._kept())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate term: what the summary prints."""
        return self._table().rename_axis("term")

    def summary(self) -> Summary:
        """The report, which prints as text and converts to HTML or LaTeX."""
        design, family, own = self._design, self._family, self._facts()
        # A method that was tuned by an AIC of its own shows that one.
        general = [fact for fact in self._fit_facts() if fact[0] not in dict(own)]
        # A dispersion that the family fixes at 1 is no finding, and Pearson's is shown.
        unprinted = ("Dispersion",) * (not family.has_dispersion)
        return Summary(
            self._title,
            design.formula.text,
            (*data_facts(design, family), *general, *own),
            self._tables() | gap_tables(design),
            (*data_notes(design, family), *gap_notes(design), *self._notes()),
            unprinted,
        )

    def plot(self, kind: str | None = None, **options: Any) -> Figure:
        """Draw a figure. The result's own page lists the kinds and their options.

        Every kind takes ``ax``, ``figsize`` and ``xscale``.
        """
        return draw_kind(self._plots(), kind, options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
