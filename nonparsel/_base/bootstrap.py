"""The result of a bootstrap, the same for every method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from .._families import Family
from .._formula import Design, Rows, read_rows
from .._formula.spec import find_labels
from .._inference.intervals import BLOCK_POINTS, Band, averaged, band_over, stretched
from .._inference.prediction import prediction_limits
from .._inference.resampler import Refits, Resampler, Spread, run_refits
from .._inference.weights import SCHEMES, Plan, RowWeights
from .._reporting import Fact, Summary, draw_shares
from .._rows.order import row_order
from .._runtime.arrays import Floats, Ints
from .._runtime.caller import warn
from .._runtime.parallel import AUTOMATIC, Runner, blocks, single_threaded_blas
from .._runtime.stored import stored
from .._saving import Savable
from ..exceptions import ConvergenceWarning
from .options import count, flag, number, one_of, seed
from .plotting import draw_kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLE_ROWS = 300
FEW_DRAWS = 100
SCHEME_NOTES = {
    "dirichlet": "These intervals show how the estimate varies. They leave out its "
    'bias, and so cover the truth less often than scheme="calibrated".',
    "clustered": "These intervals hold the selection nearly fixed and leave out bias. "
    "A dropped term gets [0, 0], and inclusion is close to 0 or 1. To cover the truth "
    'use scheme="calibrated".',
}


def plan_of(draws: int, scheme: str, rng: object, bandwidth: str = "fixed") -> Plan:
    return Plan(
        count("draws", draws, at_least=2),
        one_of("scheme", scheme, SCHEMES),
        seed(rng),
        one_of("bandwidth", bandwidth, ("fixed", "marginal")),
    )


class Fitted(Protocol):
    """What the bootstrap needs of a fit's result."""

    _title: ClassVar[str]
    _design: Design

    @property
    def _family(self) -> Family: ...
    @property
    def _labels(self) -> pd.Index: ...
    @property
    def selected(self) -> list[str]: ...
    def _needed(self) -> list[int]: ...
    def _needed_for(self, terms: Ints) -> list[int]: ...
    def _resampler(self, weights: RowWeights, runner: Runner) -> Resampler: ...
    def _banded_plots(self, bootstrap: Any) -> dict[str, Callable[..., Figure]]: ...


def _prepared(fit: Fitted, plan: Plan, runner: Runner) -> Resampler:
    return fit._resampler(RowWeights(plan, row_order(fit._design)), runner)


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

    def __init__(self, fit: Fitted, plan: Plan, refits: Refits) -> None:
        self._fit = fit
        self._plan = plan
        self._refits = refits
        self._runner = AUTOMATIC

    def _asdict(self) -> dict[str, Any]:
        return {"fit": self._fit, "plan": self._plan, "refits": self._refits}

    def _formula_functions(self) -> dict[str, Any]:
        return self._fit._design.formula.functions

    @classmethod
    def _run(cls, fit: Fitted, plan: Plan, runner: Runner) -> Self:
        with single_threaded_blas():
            resampler = _prepared(fit, plan, runner)
            results = cls(fit, plan, run_refits(resampler, runner))
        results._resampler, results._runner = resampler, runner
        if results.failed:
            warn(
                f"{results.failed} of {plan.draws} bootstrap draws could not be fitted "
                "and were left out.",
                ConvergenceWarning,
            )
        return results

    @cached_property
    def _resampler(self) -> Resampler:
        with single_threaded_blas():
            return _prepared(self._fit, self._plan, self._runner)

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
        return pd.Series(shares, self._fit._labels, name="inclusion")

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
        band = self._term_band(rows.x[rows.complete], chosen, alpha, simultaneous)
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
        self, newdata: Any = None, alpha: float = 0.05, kind: str = "confidence"
    ) -> pd.DataFrame:
        """Intervals for the mean response, or for a new response.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default the fitted rows.
        alpha : float
            One less the confidence level.
        kind : {"confidence", "prediction"}

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, on the index of `newdata`.
        """
        kind = one_of("kind", kind, ("confidence", "prediction"))
        rows = self._rows(newdata, None, offset=True)
        band = self._mean_band(rows.x[rows.complete], rows.offset[rows.complete], alpha)
        lower, upper = band.lower, band.upper
        if kind == "prediction":
            lower, upper = prediction_limits(
                self._fit._design,
                self._fit._family,
                self._held_out,
                band.estimate,
                band.error**2,
                self._typical_variance,
                alpha,
            )
        columns = {"estimate": band.estimate, "lower": lower, "upper": upper}
        return pd.DataFrame({k: rows.spread(v) for k, v in columns.items()}, rows.index)

    def draws(self, term: str, at: Any = None) -> pd.DataFrame:
        """One term's draws: a row for each row of `at`, and a column for each draw."""
        chosen, rows = self._chosen([term]), self._rows(at, [term], offset=False)
        values = np.empty((0, len(self._refits.draws)))
        if rows.complete.any():
            evaluate = self._stretched(self._resampler.terms, chosen=chosen)
            x = rows.x[rows.complete]
            order = self._resampler.arrangement(x)
            parts = [x[order[part]] for part in blocks(len(x), BLOCK_POINTS)]
            found = self._runner.map(evaluate, parts, "Draws")
            values = np.concatenate([part.draws[..., 0].T for part in found])
            values = values[np.argsort(order)]
        numbers = pd.Index(self._refits.draws, name="draw")
        return pd.DataFrame(rows.spread(values), rows.index, numbers)

    def summary(self, alpha: float = 0.05) -> Summary:
        """How often each term is kept, and how sure its intervals are."""
        design, labels = self._fit._design, self._resampler.labels
        band = self._term_band(design.x[self._sample], self._chosen(None), alpha, False)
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
            *self._facts(),
        ]
        title = f"Bootstrap of {self._fit._title}"
        return Summary(title, design.formula.text, tuple(facts), tables, self._notes())

    def plot(self, kind: str | None = None, **options: Any) -> Figure:
        """Draw the fit's main figure with its intervals, or ``"inclusion"``.

        Figures with intervals take ``alpha``, ``simultaneous`` and ``terms``.
        """
        return draw_kind(self._plots(), kind, options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return self._fit._banded_plots(self) | {"inclusion": self._plot_inclusion}

    def _terms_table(self) -> pd.DataFrame:
        kept = self._fit._labels.isin(self._fit.selected)
        return pd.DataFrame({"selected": kept, "inclusion": self.inclusion})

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

    def _plot_inclusion(self) -> Figure:
        label = "share of draws that keep the term"
        return draw_shares(self.inclusion, self._fit.selected, label)

    def _chosen(self, terms: Sequence[str] | None) -> Ints:
        labels = self._resampler.labels
        found = (
            range(len(labels)) if terms is None else find_labels(terms, labels, "terms")
        )
        return np.array(found, dtype=np.intp)

    def _rows(self, data: Any, terms: Sequence[str] | None, *, offset: bool) -> Rows:
        design = self._fit._design
        if data is None:
            return design.rows()
        fit = self._fit
        needed = (
            fit._needed() if terms is None else fit._needed_for(self._chosen(terms))
        )
        return read_rows(design.formula, data, needed, offset=offset, others=True)

    def _stretched(
        self, method: Callable[..., Spread], **options: Any
    ) -> Callable[[Floats], Spread]:
        resampler, refits = self._resampler, self._refits
        evaluate = partial(method, refits, **options)
        strata = resampler.strata(refits.draws)
        return partial(stretched, evaluate, resampler.weights.stretch, strata)

    def _band(
        self,
        evaluate: Callable[[Floats], Spread],
        x: Floats,
        shape: tuple[int, ...],
        alpha: float,
        simultaneous: bool,
    ) -> Band:
        alpha = number("alpha", alpha, above=0, below=1)
        simultaneous = flag("simultaneous", simultaneous)
        if not len(x) or 0 in shape:
            return Band(*np.empty((4, len(x), *shape)))
        weights, width = self._resampler.weights, max(shape, default=1)
        order = self._resampler.arrangement(x)
        band = band_over(
            evaluate, x[order], width, weights, alpha, simultaneous, self._runner
        )
        back = np.argsort(order)
        return Band(*(part[back] for part in band))

    def _term_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        evaluate = self._stretched(self._resampler.terms, chosen=chosen)
        return self._band(evaluate, x, (len(chosen),), alpha, simultaneous)

    def _average_band(self, groups: Floats, alpha: float, simultaneous: bool) -> Band:
        """For the linear predictor's mean over each group of rows."""
        evaluate = partial(averaged, self._stretched(self._resampler.linear))
        return self._band(evaluate, groups, (), alpha, simultaneous)

    def _mean_band(self, x: Floats, offset: Floats, alpha: float) -> Band:
        band = self._band(self._stretched(self._resampler.linear), x, (), alpha, False)
        estimate, low, high, below, above = (
            self._fit._family.mean(eta + offset)
            for eta in (
                *band[:3],
                band.estimate - band.error,
                band.estimate + band.error,
            )
        )
        # A link such as the inverse turns the limits round.
        return Band(
            estimate,
            np.minimum(low, high),
            np.maximum(low, high),
            abs(above - below) / 2,
        )

    @cached_property
    def _sample(self) -> Ints:
        """Rows spread over the response, to stand for all of them."""
        order = self._resampler.weights.order
        return (
            order[:: -(-len(order) // SAMPLE_ROWS)]
            if len(order) > 2 * SAMPLE_ROWS
            else order
        )

    @cached_property
    def _held_out(self) -> Floats:
        with single_threaded_blas():
            eta = self._resampler.held_out()
        return self._fit._family.mean(eta + self._fit._design.offset)

    @cached_property
    def _typical_variance(self) -> float:
        design, rows = self._fit._design, self._sample
        return float(
            np.nanmean(
                self._mean_band(design.x[rows], design.offset[rows], 0.05).error ** 2
            )
        )
