"""The result of a bootstrap, the same for every method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from ..._families import Family
from ..._formula import Design, Rows, read_rows
from ..._formula.spec import find_labels
from ..._inference import Draws
from ..._inference.resampler import Refits, Resampler, run_refits
from ..._inference.weights import SCHEMES, Plan, RowWeights
from ..._reporting import Fact, Summary, draw_shares
from ..._rows import Dependence, design_order
from ..._runtime.arrays import Floats, Ints
from ..._runtime.caller import warn
from ..._runtime.memory import check_output
from ..._runtime.parallel import AUTOMATIC, Runner, single_threaded_blas
from ..._runtime.stored import stored
from ..._saving import Savable
from ...exceptions import ConvergenceWarning
from ..effects.plotting import draw_kind, rows_of
from ..options import count, error_rate, flag, one_of, seed
from .domain import within_domain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_DRAWS = 100
# Of the table of intervals, with its index.
INTERVAL_COLUMNS = 5
SCHEME_NOTES = {
    "dirichlet": "These intervals show how the estimate varies. They leave out its "
    'bias, and so cover the truth less often than scheme="calibrated".',
    "clustered": "The weights of this scheme cluster near 1. It is not a cluster "
    "bootstrap: for rows that come in groups, fit with groups=. These intervals hold "
    "the selection nearly fixed and leave out bias. "
    "A dropped term gets [0, 0], and inclusion is close to 0 or 1. To cover the truth "
    'use scheme="calibrated".',
}


def plan_of(draws: int, scheme: str, rng: object, options: Any) -> Plan:
    scheme = one_of("scheme", scheme, SCHEMES)
    return Plan(
        count("draws", draws, at_least=2),
        "clustered" if scheme == "brooks" else scheme,
        seed(rng),
        options=options,
        is_centred=True,
    )


class Fitted(Protocol):
    """What the bootstrap needs of a fit's result."""

    title: str
    design: Design
    family: Family
    labels: pd.Index
    selected: list[str]

    def needed(self, terms: Ints | None) -> list[int]:
        """Positions of the variables that these terms, or else predictions, read."""

    def fitted_linear(self) -> Floats: ...

    def resampler(self, weights: RowWeights, runner: Runner) -> Resampler: ...

    def banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]: ...


def run_draws(fit: Fitted, plan: Plan, runner: Runner) -> Draws:
    # At the least, a draw keeps its number, an intercept and something of each term.
    least = len(fit.labels) + 2
    check_output(plan.draws, least, "columns or more", "Ask for fewer draws.")
    with single_threaded_blas():
        dependence = Dependence.of(fit.design)
        units = None if dependence is None else dependence.units
        weights = RowWeights(plan, design_order(fit.design), units)
        resampler = fit.resampler(weights, runner)
        refits = run_refits(resampler, runner)
    if failed := plan.draws - len(refits.draws):
        warn(
            f"{failed} of {plan.draws} bootstrap draws could not be fitted and were "
            "left out.",
            ConvergenceWarning,
        )
    return Draws(resampler, refits, fit.design, fit.family, runner, fit.fitted_linear)


@stored("BootstrapResults")
class BootstrapResults(Savable):
    """Refits of a model under random row weights, and the intervals that they give.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
    >>> bootstrap = result.bootstrap(100)
    >>> float(bootstrap.inclusion["s(temperature)"])
    1.0
    >>> bootstrap.predict_interval({"temperature": 80}).round(-1)
       estimate  lower  upper
    0      20.0   20.0   20.0
    """

    def __init__(
        self,
        fit: Fitted,
        weights: RowWeights,
        refits: Refits,
        *,
        draws: Draws | None = None,
    ) -> None:
        self._fit = fit
        self._weights, self._plan = weights, weights.plan
        self._refits = refits
        if draws is not None:
            self._draws = draws

    def _asdict(self) -> dict[str, Any]:
        return {"fit": self._fit, "weights": self._weights, "refits": self._refits}

    def _formula_functions(self) -> dict[str, Any]:
        return self._fit.design.formula.functions

    @cached_property
    def _draws(self) -> Draws:
        fit = self._fit
        with single_threaded_blas():
            resampler = fit.resampler(self._weights, AUTOMATIC)
        return Draws(
            resampler,
            self._refits,
            fit.design,
            fit.family,
            AUTOMATIC,
            fit.fitted_linear,
        )

    @property
    def _resampler(self) -> Resampler:
        return self._draws.resampler

    @property
    def scheme(self) -> str:
        """The scheme of the weights."""
        return self._plan.scheme

    @property
    def failed(self) -> int:
        """The number of draws that could not be fitted, and were left out."""
        return self._plan.draws - len(self._refits.draws)

    @property
    def inclusion(self) -> pd.Series:
        """The share of the draws that keep each term."""
        shares = self._refits.kept.mean(axis=0)
        return pd.Series(shares, self._fit.labels, name="inclusion")

    def conf_int(
        self,
        alpha: float = 0.05,
        at: Any = None,
        *,
        simultaneous: bool = False,
        terms: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the components, the coefficients or the mean.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        at : DataFrame, optional
            Where to evaluate; by default the fitted rows. A dropped term is left out
            if `at` lacks its columns.
        simultaneous : bool
            Give bands that hold each term at all of those rows at once.
        terms : list of str, optional
            Only these terms.

        Returns
        -------
        DataFrame
            ``term``, ``estimate``, ``lower`` and ``upper``, a term after another, on
            the index of `at`. Terms are on the scale of the linear predictor.
        """
        chosen, rows = self._chosen(terms), self._rows(at, terms, offset=False)
        way_out = "Name a few in terms=, or pass fewer rows as at=."
        check_output(len(rows.x) * len(chosen), INTERVAL_COLUMNS, "columns", way_out)
        band = self._draws.term_band(
            rows.x[rows.complete],
            chosen,
            error_rate(alpha),
            flag("simultaneous", simultaneous),
        )
        known = np.asarray(~np.isnan(band.estimate).all(axis=0) | (terms is not None))
        if not known.any() or not rows.complete.any():
            known[:] = True
        labels = np.array(self._resampler.labels, dtype=object)[chosen[known]]
        columns = {
            name: rows.spread(getattr(band, name))[:, known].T.ravel()
            for name in ("estimate", "lower", "upper")
        }
        index = rows.index[np.tile(np.arange(len(rows.index)), len(labels))]
        return pd.DataFrame({"term": labels.repeat(len(rows.index)), **columns}, index)

    def predict_interval(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        kind: str = "confidence",
        *,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Intervals for the mean response, or for a new response.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default the fitted rows.
        alpha : float
            One less the confidence level.
        kind : {"confidence", "prediction"}
            A prediction interval follows the spread where that changes, also along a
            dropped variable if `newdata` has it.
        unseen : {"raise", "nan"}
            What a level that the fit did not see gives.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, on the index of `newdata`.
        """
        kind = one_of("kind", kind, ("confidence", "prediction"))
        unseen = one_of("unseen", unseen, ("raise", "nan"))
        if kind == "prediction":
            self._fit.family.check_predictive()
        rows = self._rows(newdata, None, offset=True, unseen=unseen)
        draws = self._draws
        complete, alpha = rows.complete, error_rate(alpha)
        x, (shift, doubt) = rows.x[complete], draws.of_gaps(rows.gaps)
        if kind == "prediction":
            band = draws.prediction_band(x, rows.offset[complete] + shift, alpha, doubt)
        else:
            band = draws.mean_band(x, rows.offset[complete] + shift, alpha)
        columns = {"estimate": band.estimate, "lower": band.lower, "upper": band.upper}
        if newdata is not None and complete.any() and self._fit.family.is_bounded:
            eta = draws.linear_band(rows.x[complete], alpha).estimate
            inside = within_domain(self._fit.family, eta + rows.offset[complete])
            columns = {k: np.where(inside, v, np.nan) for k, v in columns.items()}
        return pd.DataFrame({k: rows.spread(v) for k, v in columns.items()}, rows.index)

    def draws(self, term: str, at: Any = None) -> pd.DataFrame:
        """One term's draws: a row for each row of `at`, and a column for each draw."""
        chosen, rows = self._chosen([term]), self._rows(at, [term], offset=False)
        way_out = "Pass fewer rows as at=."
        check_output(len(rows.x), len(self._refits.draws), "draws", way_out)
        values = self._draws.term_values(rows.x[rows.complete], chosen)
        numbers = pd.Index(self._refits.draws, name="draw")
        return pd.DataFrame(rows.spread(values), rows.index, numbers)

    def summary(self, alpha: float = 0.05) -> Summary:
        """How often each term is kept, and how sure its intervals are."""
        design, labels = self._fit.design, self._resampler.labels
        x = design.x[self._draws.sample]
        band = self._draws.term_band(x, self._chosen(None), error_rate(alpha), False)
        intervals = pd.DataFrame(
            {
                "mean_width": np.nanmean(band.upper - band.lower, axis=0),
                "above_zero": (band.lower > 0).mean(axis=0),
                "below_zero": (band.upper < 0).mean(axis=0),
            },
            labels,
        )
        if not self._resampler.signed:
            intervals = intervals[["mean_width"]]
        terms = self._terms_table()
        tables = {"Terms": terms, "Intervals": intervals}
        if labels == tuple(design.formula.labels):
            tables = {"Terms": terms.join(intervals)}
        facts: list[Fact] = [
            ("Scheme", self.scheme),
            ("Level", f"{100 * (1 - alpha):g}% pointwise"),
            ("Draws", self._plan.draws),
            ("Failed draws", self.failed),
            *self._unit_facts(),
            *self._facts(),
        ]
        title = f"Bootstrap of {self._fit.title}"
        return Summary(title, design.formula.text, tuple(facts), tables, self._notes())

    def plot(self, kind: str | None = None, **options: Any) -> Figure:
        """Draw the fit's main figure or ``"response"`` with bands, or ``"inclusion"``.

        The options are those of the fit's ``plot``.
        """
        return draw_kind(self._plots(), kind, options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return self._fit.banded_plots(self._draws) | {"inclusion": self._plot_inclusion}

    def _terms_table(self) -> pd.DataFrame:
        kept = self._fit.labels.isin(self._fit.selected)
        return pd.DataFrame({"selected": kept, "inclusion": self.inclusion})

    def _unit_facts(self) -> list[Fact]:
        count = self._weights.count
        return [("Units reweighted", count)] * (count < len(self._weights.order))

    def _facts(self) -> list[Fact]:
        return []

    def _notes(self) -> tuple[str, ...]:
        notes = [
            "Inclusion is the share of draws that keep a term. The weights add noise, "
            "so a term that does nothing can reach a half or more.",
            "Above and below zero are shares of the rows at which the interval is on "
            "that side." * self._resampler.signed,
            self._resampler.description(),
            SCHEME_NOTES.get(self.scheme, ""),
        ]
        if self.failed:
            notes.append(f"{self.failed} draws could not be fitted and were left out.")
        if len(self._refits.draws) < FEW_DRAWS:
            notes.append(f"With under {FEW_DRAWS} draws the limits are rough.")
        return tuple(filter(None, notes))

    def _plot_inclusion(self, terms: Sequence[str] | None = None) -> Figure:
        label = "share of draws that keep the term"
        return draw_shares(rows_of(self.inclusion, terms), self._fit.selected, label)

    def _chosen(self, terms: Sequence[str] | None) -> Ints:
        labels = self._resampler.labels
        found = (
            range(len(labels)) if terms is None else find_labels(terms, labels, "terms")
        )
        return np.array(found, dtype=np.intp)

    def _rows(
        self,
        data: Any,
        terms: Sequence[str] | None,
        *,
        offset: bool,
        unseen: str = "raise",
    ) -> Rows:
        design = self._fit.design
        if data is None:
            return design.rows()
        needed = self._fit.needed(None if terms is None else self._chosen(terms))
        return read_rows(
            design.formula, data, needed, offset=offset, others=True, unseen=unseen
        )
