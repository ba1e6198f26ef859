"""What ``validate`` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._families import Family
from ..._reporting import Fact, Summary
from ..._reporting.validation import draw_calibration
from ..._runtime.wording import listing
from ..effects.plotting import draw_kind
from .measures import Assessment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The printed names that are not just the keys in words.
LABELS = {
    "rows": "Rows scored",
    "unscored": "Rows not scored",
    "null_deviance": "Deviance of a constant",
    "rsquared": "Deviance explained",
    "rmse": "Root mean squared error",
    "brier": "Brier score",
    "auc": "AUC",
    "null_accuracy": "Accuracy of a constant",
    "observed": "Observed mean",
    "predicted": "Predicted mean",
    "coverage": "Interval coverage",
    "width": "Mean interval width",
}
COUNTS = ("rows", "unscored", "events")


class Validation:
    """How well a fit predicts new rows. It prints as text, or as HTML in a notebook.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> ozone = datasets.load_ozone()
    >>> report = fit("ozone ~ s(temperature)", ozone[::2]).validate(ozone[1::2])
    >>> float(report.statistics["rsquared"].round(1))
    0.7
    >>> report.calibration.columns.tolist()
    ['rows', 'predicted', 'observed', 'lower', 'upper']
    """

    def __init__(self, formula: str, family: Family, findings: Assessment) -> None:
        self._formula, self._family, self._findings = formula, family, findings

    @property
    def statistics(self) -> pd.Series:
        """The numbers at the head of the report. :ref:`validating` lists them."""
        return pd.Series(self._findings.statistics, dtype=float)

    @property
    def calibration(self) -> pd.DataFrame:
        """By bins of prediction: what was predicted and observed, with 95% limits.

        A response of classes has bins for each class.
        """
        return self._findings.calibration.copy()

    def summary(self) -> Summary:
        """The report, which converts to text, HTML or LaTeX."""
        found, family, labels = self._findings, self._family, dict(LABELS)
        if family.is_least_squares:
            labels["rsquared"] = "R-squared"
        if family.is_survival:
            labels |= {"observed": "Observed risk", "predicted": "Predicted risk"}
        named = {
            labels.get(key, key.replace("_", " ").capitalize()): (
                int(value) if key in COUNTS else value
            )
            for key, value in found.statistics.items()
        }
        facts: list[Fact] = [("Family", family), *named.items()]
        notes = found.notes
        if undefined := [name for name, value in named.items() if np.isnan(value)]:
            notes += (
                f"Not defined on these rows: {listing(undefined)}. That happens if the "
                "predictions or the outcomes do not vary, or if the predictions order "
                "the outcomes perfectly.",
            )
        tables = {"Bin": self.calibration}
        if found.classes is not None:
            tables = {"Class": found.classes.copy()}
        title = "Validation on new rows"
        return Summary(title, self._formula, tuple(facts), tables, notes)

    def plot(
        self, *, ax: Any = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the calibration table and, for a Cox model, survival by thirds of risk.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        """
        found, level = self._findings, self._family.level

        def draw() -> Figure:
            table = found.calibration
            return draw_calibration(table, found.quantity, level, found.curves)

        return draw_kind({"calibration": draw}, None, {"ax": ax, "figsize": figsize})

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
