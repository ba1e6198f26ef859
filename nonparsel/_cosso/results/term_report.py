"""What every COSSO result says of its terms: tables, tests and the summary."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit

from ..._base.options import error_rate, flag, number
from ..._base.results.gaps import GAPS
from ..._base.results.report import Report
from ..._families import Family
from ..._inference.comparisons import Added
from ..._inference.gap_draws import DRAWS
from ..._inference.testing import q_values
from ..._reporting import Summary
from ..._runtime.arrays import Floats
from ..._runtime.parallel import single_threaded_blas
from ..state import COSSOSettings, COSSOState
from .coefficients import Coefficients
from .estimates import Estimates
from .notes import dropped_note
from .random_effects import LATENT
from .shapes import shapes_and_scales
from .summary import legend, summary_blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = {
    "cv": "CV error",
    "gcv": "GCV score",
    "reml": "penalised REML",
    "posterior": "minus log probability",
}
# The summary has intervals and p-values up to so many terms, and so many terms times
# rows for the tests of curves. Beyond that they take longer than the fit.
QUICK_TERMS, QUICK_CELLS = 200, 2_500_000


class TermReport(Report[COSSOSettings, COSSOState]):
    """The part of a result that does not depend on what is predicted."""

    _title = "COSSO"

    @property
    @abstractmethod
    def _coefficients(self) -> Coefficients: ...

    @property
    @abstractmethod
    def _estimates(self) -> Estimates: ...

    @abstractmethod
    def _assumption_note(self) -> str:
        """On a test of the family's main assumption, if it has one that fails."""

    def _more_blocks(self) -> dict[str, pd.DataFrame]:
        return {}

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
    def params(self) -> pd.Series:
        """The intercept, the slopes of lines and the differences between levels.

        They are in the data's units and on the scale of the link, with the names that
        statsmodels gives them. A dropped term has zeros. A term inside ``s()`` has no
        coefficient, and counts as centred over the fitted rows. A Cox model has no
        intercept.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ temperature + wind", data=datasets.load_ozone())
        >>> result.params.round(1).to_dict()
        {'Intercept': -14.9, 'temperature': 0.4, 'wind': 0.0}
        """
        return self._coefficients.params()

    def coefficient_table(
        self, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The coefficients of lines and factors, as ``glm`` reports them.

        They come from one model in which they are not shrunk. A p-value is under
        `alpha` exactly when its interval excludes no effect. A dropped term keeps its
        zero unless the data reject that, and its interval says how large it could be.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give the exponentials: odds ratios under a logit link, and ratios of rates,
            means or hazards under a log link. ``se`` is then by the delta method.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, on the index of
            `params`. ``shrunk`` is the value in `params`, which predictions use.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("diabetes ~ s(glucose) + pregnant", datasets.load_pima(),
        ...              family="binomial", keep="pregnant")
        >>> ratios = result.coefficient_table(exponentiate=True)
        >>> ratios.loc["pregnant"].round(1).tolist()
        [1.1, 0.0, 1.1, 1.2, 0.0, 1.1]
        """
        alpha, exponentiate = error_rate(alpha), flag("exponentiate", exponentiate)
        return self._coefficients.table(self._estimates, alpha, exponentiate)

    def term_tests(self, fdr: float = 0.05) -> pd.DataFrame:
        """Test every candidate term, selected or not.

        The null hypothesis is that the term adds nothing to all the other terms of the
        formula, whatever the ``estimator``. A term with one coefficient has that row's
        p-value in `coefficient_table`.

        Parameters
        ----------
        fdr : float
            The false discovery rate: the share of the discoveries that may be false.

        Returns
        -------
        DataFrame
            By term: ``statistic``, on the scale of a squared z score; ``pvalue``;
            ``qvalue``, by Benjamini and Hochberg's rule; and ``discovery``. A term that
            is constant, or a copy of others, has NaN and is no discovery.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
        >>> result.term_tests()["discovery"].to_dict()
        {'s(temperature)': True, 's(wind)': False}
        """
        fdr = number("fdr", fdr, above=0, below=1)
        table = pd.DataFrame(
            self._tests, self._labels, ["statistic", "pvalue"], copy=True
        )
        rates = q_values(self._tests[:, 1])
        return table.assign(qvalue=rates, discovery=rates <= fdr)

    def summary(self) -> Summary:
        """The coefficients, the curves and the dropped terms, with p-values if quick.

        It prints as text, and converts to HTML or LaTeX.
        """
        summary, terms, slow = super().summary(), self.table, []
        ratio, shown = self._family.ratio_name, self._coefficients.is_kept
        if has_intervals := self._is_quick():
            table = self.coefficient_table(exponentiate=ratio is not None)
        else:
            table = (self.params.map(np.exp) if ratio else self.params).to_frame(
                "estimate"
            )
            slow.append("coefficient_table() gives intervals")
        curves = len(terms) - len(self._coefficients.coding.terms)
        if has_intervals and curves * len(self._design.y) <= QUICK_CELLS:
            terms["pvalue"] = self._tests[:, 1]
        else:
            slow.append("term_tests() gives p-values")
        names = {"estimate": ratio or "estimate", "lower": "2.5%", "upper": "97.5%"}
        table = table.drop(columns=["shrunk", *["se"] * bool(ratio)] * has_intervals)
        table = table[shown].rename(columns=names)
        blocks = summary_blocks(terms, table, self._coefficients.coding.owners[shown])
        blocks |= self._more_blocks()
        with single_threaded_blas():
            gaps, gap_notes = self._estimates.gaps() if has_intervals else (None, [])
        if gaps is not None:
            blocks[GAPS] = summary.tables[GAPS].join(gaps)
        notes = [
            *summary.notes,
            *gap_notes,
            *(self._estimates.notes(self.params.to_numpy()) if has_intervals else ()),
            self._assumption_note() if has_intervals else "",
            dropped_note(terms, blocks.get("Dropped")),
            " ".join(legend(blocks, self._design.formula, self._family)),
            f"Left out to keep this quick: {', and '.join(slow)}." * bool(slow),
        ]
        return replace(
            summary,
            tables=summary.tables | blocks,
            notes=tuple(filter(None, notes)),
            unprinted=(*summary.unprinted, "Terms", LATENT[1]),
        )

    @property
    def _tests(self) -> Floats:
        with single_threaded_blas():
            return self._estimates.tests

    @property
    def _family(self) -> Family:
        return self._settings.family

    def _penalties(self) -> pd.Index:
        name = "tau squared" if self.estimator == "exact" else "M"
        name = "terms" if self._state.is_tabled else name
        return pd.Index(self._state.penalties, name=name, copy=True)

    def _kept(self) -> list[int]:
        return self._coefficients.kept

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
        table = pd.DataFrame(columns, self._labels).join(shapes)
        odds = np.full(count, np.inf) if state.odds is None else state.odds
        return table.assign(probability=np.where(odds < np.inf, expit(odds), np.nan))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "Terms": self.table.sort_values("effect", ascending=False, kind="stable")
        }

    def _needed(self) -> list[int]:
        return self._design.formula.variables_in(self._kept())

    def _as_if_added(self, moved: Sequence[int]) -> Added:
        """A dropped variable enters by its terms of the lowest order."""
        dropped, terms = set(moved) - set(self._needed()), self._design.formula.terms
        added: set[int] = set()
        for v in dropped:
            orders = {
                j: len(t.variables) for j, t in enumerate(terms) if v in t.variables
            }
            lowest = min(orders.values(), default=0)
            added.update(j for j, order in orders.items() if order == lowest)
        return Added(tuple(sorted(dropped)), tuple(sorted(added)))

    def _is_quick(self) -> bool:
        """A factor's levels count as terms, ten to one. Each draw of gaps is a fit."""
        terms = len(self._labels) + len(self._coefficients.coding.names) // 10
        cells = DRAWS * terms * len(self._design.y) * self._design.formula.had_gaps
        return terms <= QUICK_TERMS and cells <= QUICK_CELLS

    def _plot_coefficients(
        self, terms: Sequence[str] | None = None, alpha: float = 0.05
    ) -> Figure:
        return self._coefficients.plot(self._estimates, terms, alpha)
