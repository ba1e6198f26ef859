"""What the result of every fit that predicts can do."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ..._families import Response
from ..._formula import Rows, read_rows
from ..._formula.data.table import is_dask
from ..._inference import Draws, Plan, Resampler, RowWeights
from ..._reporting import Fact, Summary
from ..._reporting.summary import with_note
from ..._runtime.arrays import Floats, Ints
from ..._runtime.memory import check_output
from ..._runtime.parallel import Runner, single_threaded_blas
from ..._runtime.stored import stored
from ..effects.drawing import Drawing
from ..effects.plotting import banded, draw_kind
from ..options import flag, one_of
from ..partitions.lazy import lazily
from ..validation.validating import Validating
from .bootstrap import BootstrapResults, plan_of, run_draws
from .domain import within_domain
from .facts import fit_facts
from .report import Report
from .unseen import over_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results[Settings, State](Report[Settings, State], Drawing, Validating):
    """A report that can also predict."""

    _fitted: Floats | None = None
    _bootstrap_results: ClassVar[type[BootstrapResults]] = BootstrapResults
    #: The method's own part of a `Plan`.
    _bootstrap_options: ClassVar[Any] = None

    @abstractmethod
    def _terms(self, x: Floats) -> dict[str, Floats]:
        """The parts of the linear predictor, by label."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """False if an iteration limit was reached."""

    def _needed(self) -> list[int]:
        """Positions of the variables that prediction reads."""
        formula = self._design.formula
        return [*formula.variables_in(self._kept()), *formula.modifiers]

    def _needed_for(self, terms: Ints) -> list[int]:
        """Positions of the variables that intervals for these terms read."""
        return self._needed()

    @abstractmethod
    def _resampler(self, weights: RowWeights, runner: Runner) -> Resampler:
        """The fit, ready to be refitted under these row weights."""

    @abstractmethod
    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        """The kinds of plot that a bootstrap of this fit draws, the default first."""

    def _fitted_linear(self) -> Floats:
        """The linear predictor at the fitted rows, without offset."""
        if self._fitted is None:
            with single_threaded_blas():
                self._fitted = self._linear(self._design.x)
        return self._fitted

    def _rows(self, data: Any, *, offset: bool = True, unseen: str = "raise") -> Rows:
        if data is None:
            return self._design.rows()
        return read_rows(
            self._design.formula, data, self._needed(), offset=offset, unseen=unseen
        )

    def _fit_facts(self) -> list[Fact]:
        return fit_facts(self, self._design, self._family)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, under that row's label."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted mean; for Cox, events less expected events."""
        design = self._design
        values = self._family.residuals(Response.of(design), self._mu, design.weights)
        return pd.Series(values, self.fittedvalues.index, name="resid")

    def predict(
        self, newdata: Any = None, which: str = "mean", *, unseen: str = "raise"
    ) -> Any:
        """Predict at new rows, or at the rows of the fit.

        Parameters
        ----------
        newdata : DataFrame, optional
            It needs the columns of the kept terms, and of any offset or effect
            modifier. A row with one of them missing gives NaN, unless the fit had
            ``missing="impute"``.
        which : {"mean", "linear", "terms"}
            The response's mean, the linear predictor with its offset, or the linear
            predictor's parts without the offset.
        unseen : {"raise", "average", "nan"}
            What a level that the fit did not see gives: an error; the linear predictor
            averaged over the fitted levels, by their weight in the fit; or NaN.

        Returns
        -------
        Series, or DataFrame for "terms"
            On the index of `newdata`. For a Dask table it is a lazy one.
        """
        if is_dask(newdata):
            return lazily(self, "predict", newdata, which, unseen=unseen)
        which = one_of("which", which, ("mean", "linear", "terms"))
        unseen = one_of("unseen", unseen, ("raise", "average", "nan"))
        rows = self._rows(newdata, offset=which != "terms", unseen=unseen)
        with single_threaded_blas():
            if which == "terms":
                return self._predict_terms(rows)
            if newdata is None:
                eta = self._fitted_linear()
            elif rows.complete.any():
                eta = over_levels(self._linear, rows, self._design)
            else:
                eta = np.empty(0)
        values = eta = rows.spread(eta) + rows.offset
        if which == "mean":
            values = self._family.mean(eta)
            if newdata is not None:
                values = np.where(within_domain(self._family, eta), values, np.nan)
        return pd.Series(values, rows.index, name=self._design.formula.response.name)

    def _predict_terms(self, rows: Rows) -> pd.DataFrame:
        labels: list[str] = []
        way_out = "Predict fewer rows at once."
        check_output(len(rows.x), len(self._design.formula.terms), "terms", way_out)

        def parts(x: Floats) -> Floats:
            terms = self._terms(x)
            labels[:] = terms
            return np.column_stack(list(terms.values()))

        values = rows.spread(over_levels(parts, rows, self._design))
        return pd.DataFrame(values, rows.index, labels)

    def bootstrap(
        self,
        draws: int = 200,
        *,
        scheme: str = "calibrated",
        rng: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit under random row weights, for intervals and shares of inclusion.

        Parameters
        ----------
        draws : int
        scheme : {"calibrated", "dirichlet", "brooks", "clustered"}
            "calibrated" allows for bias, so that intervals cover the truth.
            "dirichlet" is the scheme of Newton and Raftery (1994), and "brooks",
            also called "clustered", that of Brooks (2015). Both only show how the
            estimate varies.
        rng : int, Generator or None
        n_jobs, progress
            As in `fit`. The numbers do not depend on them.
        """
        plan = plan_of(draws, scheme, rng, self._bootstrap_options)
        return self._bootstrap(run_draws(FitView(self), plan, Runner(n_jobs, progress)))

    def conf_int(
        self,
        alpha: float = 0.05,
        at: Any = None,
        *,
        simultaneous: bool = False,
        terms: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """`BootstrapResults.conf_int` of the default bootstrap, which is run once."""
        return self._bootstrap(self._default_draws).conf_int(
            alpha, at, simultaneous=simultaneous, terms=terms
        )

    def predict_interval(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        kind: str = "confidence",
        *,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """`BootstrapResults.predict_interval` of the default bootstrap."""
        if is_dask(newdata):
            return lazily(self, "predict_interval", newdata, alpha, kind, unseen=unseen)
        return self._bootstrap(self._default_draws).predict_interval(
            newdata, alpha, kind, unseen=unseen
        )

    def plot(
        self,
        kind: str | None = None,
        *,
        bands: bool = False,
        terms: Sequence[str] | None = None,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
        sharey: bool | None = None,
        xscale: str | None = None,
        **options: Any,
    ) -> Figure:
        """Draw a figure.

        Parameters
        ----------
        kind : str, optional
            The result's class lists its own kinds. All have ``"diagnostics"``, and
            ``"response"``: the predicted mean along a column, with the other columns
            at their medians or commonest levels, or as the dict ``at`` sets them.
        bands : bool
            Add the default bootstrap's intervals, with the options ``alpha`` and
            ``simultaneous``.
        terms : list of str, optional
            What to show. For ``"response"``, two columns are drawn together.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        sharey : bool, optional
            Whether all panels have one vertical scale. By default effects of like
            size do, and LAGR's coefficients, whose units differ, do not.
        xscale : {None, "linear", "log"}
            The scale of each horizontal axis of numbers. By default a skewed variable
            is spread out where that shows its curve better, and the axis says so. A
            line is always drawn straight.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature) + s(humidity)", datasets.load_ozone())
        >>> figure = result.plot("response", terms="temperature", at={"humidity": 70})
        >>> figure.axes[0].get_ylabel()
        'mean of ozone'
        """
        options |= {"terms": terms, "ax": ax, "figsize": figsize, "sharey": sharey}
        options["xscale"] = xscale
        if flag("bands", bands):
            return draw_kind(
                FitView(self).banded_plots(self._default_draws), kind, options
            )
        response = {"response": partial(self._plot_response, None)}
        return draw_kind(self._plots() | response, kind, options)

    def _bootstrap(self, draws: Draws) -> BootstrapResults:
        weights = draws.resampler.weights
        return self._bootstrap_results(
            FitView(self), weights, draws.refits, draws=draws
        )

    def _draws_needed(self) -> int:
        return Plan.draws

    @cached_property
    def _default_draws(self) -> Draws:
        plan = Plan(
            self._draws_needed(),
            inclusion=False,
            options=self._bootstrap_options,
            is_centred=True,
        )
        return run_draws(FitView(self), plan, self._runner)

    def summary(self) -> Summary:
        summary = super().summary()
        note = "An iteration limit was reached, so the estimates may be inexact."
        notes = self._serial_notes() + [note] * (not self.converged)
        return reduce(with_note, notes, summary)


@stored("Subject")
class FitView:
    """A result as its bootstrap sees it. Nothing else passes between the two."""

    def __init__(self, result: Results[Any, Any]) -> None:
        self._result = result
        self.title, self.design = result._title, result._design
        self.family, self.labels = result._family, result._labels
        self.selected = result.selected

    def _asdict(self) -> dict[str, Any]:
        return {"result": self._result}

    def needed(self, terms: Ints | None) -> list[int]:
        result = self._result
        return result._needed() if terms is None else result._needed_for(terms)

    def fitted_linear(self) -> Floats:
        return self._result._fitted_linear()

    def resampler(self, weights: RowWeights, runner: Runner) -> Resampler:
        return self._result._resampler(weights, runner)

    def banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        result = self._result
        response = {"response": banded(result._plot_response, draws)}
        return result._banded_plots(draws) | response
