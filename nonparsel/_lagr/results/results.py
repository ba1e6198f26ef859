"""The result of a LAGR fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._base.effects.curves import Limits, long_rows
from ..._base.effects.plotting import banded, rows_of
from ..._base.options import one_of
from ..._base.results.bootstrap import plan_of, run_draws
from ..._base.results.results import FitView, Results
from ..._families import Family
from ..._formula import read_rows
from ..._inference import Draws, Resampler, RowWeights
from ..._reporting import Fact, grid_over
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import Runner
from ..._runtime.stored import stored
from ..checks import check_locations
from ..local.bandwidth import BandwidthSearch
from ..local.bootstrap import LAGRResampler
from ..local.calibration import OPTIONS
from ..local.estimator import kept_terms
from ..local.hyperprior import estimate_hyperprior
from ..local.pilot import PilotResampler, pilot_for
from ..local.windows import Windows
from ..multiscale.bootstrap import MultiscaleResampler
from ..multiscale.estimator import MultiscaleState
from ..multiscale.surfaces import Surfaces
from ..problem import MULTISCALE, LAGRProblem, LAGRSettings, LAGRState
from . import plots, summary
from .bootstrap import LAGRBootstrapResults
from .level import CoefficientPanels, level_note
from .maps import Ground

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("LAGRResults")
class LAGRResults(Results[LAGRSettings, LAGRState | MultiscaleState]):
    """Local coefficients, with exact zeros where a term was dropped.

    ``plot`` draws these kinds:

    ``"coefficients"``
        A map of each coefficient, or a curve if there is one modifier. ``terms``
        picks terms by label. With over two modifiers, ``over`` names one or two.
        The intercept is drawn as the local level: the linear predictor, without
        offset, with the covariates at their medians or commonest levels.
    ``"selection"``
        Which terms are in where. It also takes ``over``.
    ``"bandwidth"``
        The criterion and the degrees of freedom against the bandwidth. For a multiscale
        fit, each coefficient's scale.
    ``"path"``
        The share of rows that keep each term, against the one bandwidth.
    ``"response"``, ``"diagnostics"``
        The predicted mean along one or two columns, and residual plots.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> boston = datasets.load_boston()
    >>> result = fit("medv ~ rm + lstat | lon + lat", data=boston, bandwidth=0.26)
    >>> round(float(result.params["lstat"].median()), 1)
    -0.6
    """

    _title = "LAGR: varying coefficients with local selection"
    _bootstrap_results = LAGRBootstrapResults
    _bootstrap_options = OPTIONS

    @cached_property
    def _fit(self) -> Windows | Surfaces:
        if isinstance(self._state, MultiscaleState):
            return Surfaces(self._design, self._settings, self._state)
        return Windows(self._design, self._settings, self._state)

    @property
    def _problem(self) -> LAGRProblem:
        return self._fit.problem

    @property
    def _family(self) -> Family:
        return self._fit.family

    @property
    def converged(self) -> bool:
        return self._fit.converged

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients at each row's location, exactly zero where dropped."""
        values = self._problem.in_user_units(self._fit.params)
        return pd.DataFrame(values, self._design.index, list(self._problem.names))

    @property
    def bandwidths(self) -> pd.Series:
        """Each coefficient's scale, as a distance; ``inf`` if it is constant or absent.

        With one bandwidth, all have the median radius of the windows.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> formula, boston = "medv ~ rm + crim | lon + lat", datasets.load_boston()
        >>> result = fit(formula, boston, bandwidth="multiscale", metric="haversine")
        >>> bool(result.bandwidths["rm"] < 10)
        True
        """
        return pd.Series(self._fit.bandwidths, self._problem.names, name="bandwidth")

    @property
    def bandwidth(self) -> float | str:
        """The bandwidth in the units of its ``bandwidth_type``, or "multiscale"."""
        if isinstance(self._state, MultiscaleState):
            return MULTISCALE
        kind, value, _ = self._state.bandwidth
        return int(value) if kind == "neighbors" else value

    @property
    def bandwidth_profile(self) -> pd.DataFrame:
        """By bandwidth: the ``criterion``, ``edf``, and whether it was ``admissible``.

        A fit that nearly interpolates is not admissible. If the bandwidth was given,
        the search that it replaced runs on first use.
        """
        trials = pd.DataFrame(self._search.trials).set_index("bandwidth")
        if self._settings.bandwidth_type == "neighbors":
            trials.index = trials.index.astype(int)
        return trials[["criterion", "edf", "admissible"]]

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, as the criterion counts them."""
        return self._fit.edf

    @property
    def autocorrelation(self) -> float:
        """The correlation of errors one typical step of ``time`` apart; else NaN."""
        serial = self._fit.covariance.serial if self._fit.covariance else None
        return serial.autocorrelation if serial else np.nan

    @property
    def _total_edf(self) -> float:
        return self.edf

    def coefficients(self, at: Any = None) -> pd.DataFrame:
        """The coefficients at any locations.

        Parameters
        ----------
        at : DataFrame, optional
            It needs only the effect modifiers. By default, the rows of the fit.
            Beyond a modifier's observed range the coefficients stay as they are at
            its end. Under a fixed radius they are NaN where too few rows are near.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> boston = datasets.load_boston()
        >>> result = fit("medv ~ rm + lstat | lon + lat", data=boston, bandwidth=0.26)
        >>> result.coefficients({"lon": [-71.1], "lat": [42.2]}).columns.tolist()
        ['Intercept', 'rm', 'lstat']
        """
        if at is None:
            return self.params
        formula = self._design.formula
        rows = read_rows(formula, at, formula.modifiers, offset=False)
        values = self._problem.in_user_units(self._scaled_at(rows.x[rows.complete]))
        return pd.DataFrame(rows.spread(values), rows.index, list(self._problem.names))

    def bootstrap(
        self,
        draws: int = 200,
        *,
        scheme: str = "calibrated",
        bandwidth: str = "fixed",
        rng: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LAGRBootstrapResults:
        """Refit under random row weights, for intervals and shares of inclusion.

        Parameters
        ----------
        draws, scheme, rng, n_jobs, progress
            As for `COSSOResults.bootstrap`.
        bandwidth : {"fixed", "marginal"}
            Hold the fit's bandwidth, or mix over a gamma distribution of bandwidths
            that is estimated from the data (Brooks 2015, chapter 4).
        """
        one_of("bandwidth", bandwidth, ("fixed", "marginal"))
        if bandwidth == "marginal" and (
            self.bandwidth == MULTISCALE or self._fit.covariance
        ):
            raise ValueError(
                'bandwidth="marginal" has no meaning for a multiscale fit, or for one '
                "with groups or time, whose intervals rest on no single bandwidth."
            )
        options = OPTIONS._replace(bandwidth=bandwidth)
        plan = plan_of(draws, scheme, rng, options)
        found = run_draws(FitView(self), plan, Runner(n_jobs, progress))
        return cast(LAGRBootstrapResults, self._bootstrap(found))

    def _resampler(self, weights: RowWeights, runner: Runner) -> Resampler:
        if isinstance(self._fit, Surfaces):
            return MultiscaleResampler(self._fit, weights)
        hyperprior, options = None, weights.plan.options
        if options.bandwidth == "fixed" and weights.plan.scheme == "calibrated":
            if pilot := pilot_for(self._fit, options.fewest_events):
                return PilotResampler(self._design, self._fit, pilot, weights)
        elif options.bandwidth == "marginal":
            hyperprior = estimate_hyperprior(
                self._problem, self._search, weights, runner
            )
        return LAGRResampler(self._problem, self._fit.state, weights, hyperprior)

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        return {"coefficients": banded(self._plot_coefficients, draws)}

    def _check_rows(self, x: Floats) -> None:
        state = self._state
        bandwidth = None if isinstance(state, MultiscaleState) else state.bandwidth
        check_locations(self._problem, bandwidth, x[:, self._design.formula.modifiers])

    def _scaled_at(self, x: Floats) -> Floats:
        """The scaled coefficients at the locations of these rows."""
        if x is self._design.x:
            return self._fit.params
        if not len(x):
            return np.empty((0, len(self._problem.names)))
        return self._fit.at(x[:, self._design.formula.modifiers], self._runner)

    def _linear(self, x: Floats) -> Floats:
        covariates = self._problem.scaled(self._problem.covariates(x))
        # Only a term that is zero everywhere can be missing.
        return np.einsum("ij,ij->i", np.nan_to_num(covariates), self._scaled_at(x))

    def _terms(self, x: Floats) -> dict[str, Floats]:
        problem, formula = self._problem, self._design.formula
        parts = np.nan_to_num(problem.covariates(x))
        parts *= problem.in_user_units(self._scaled_at(x))
        labels = ["Intercept"] * formula.intercept + formula.labels
        spans = zip(labels, pairwise(problem.model.starts), strict=True)
        return {label: parts[:, a:b].sum(axis=1) for label, (a, b) in spans}

    @cached_property
    def _included(self) -> Bools:
        """Rows by terms."""
        return kept_terms(self._problem.model, self._fit.params)

    @cached_property
    def _search(self) -> BandwidthSearch:
        if isinstance(self._state, MultiscaleState):
            raise AttributeError(
                "A multiscale fit has no profile of one bandwidth: see bandwidths."
            )
        return self._state.search or self._problem.search(self._runner)

    def _columns_of(self, j: int) -> range:
        """The positions of term j's coefficients."""
        group = j + self._design.formula.intercept
        return range(*self._problem.model.starts[group : group + 2])

    def _inclusion_table(self) -> pd.DataFrame:
        return pd.DataFrame(self._included, columns=self._design.formula.labels)

    def _kept(self) -> list[int]:
        return np.flatnonzero(self._included.any(axis=0)).tolist()

    def _coefficient_table(self) -> pd.DataFrame:
        table = summary.spreads(params := self.params)
        if self.bandwidth != MULTISCALE:
            return table
        return pd.concat([summary.verdicts(params, self.bandwidths), table], axis=1)

    def _table(self) -> pd.DataFrame:
        columns = list(map(self._columns_of, range(self._included.shape[1])))
        included = self._inclusion_table()
        return summary.term_table(included, self._coefficient_table(), columns)

    def _tables(self) -> dict[str, pd.DataFrame]:
        count = self._included.shape[1]
        several = [s for s in map(self._columns_of, range(count)) if len(s) > 1]
        others = [0] * self._design.formula.intercept + [c for s in several for c in s]
        tables = {"Terms": self.table}
        if others:
            tables["Other coefficients"] = self._coefficient_table().iloc[others]
        if self.bandwidth == MULTISCALE:
            shown = self._coefficient_table().drop(columns=["mean", "sd"])
            tables = {"Coefficients": shown}
        if self._settings.select and count:
            tables["Commonest local models"] = summary.commonest(
                self._inclusion_table()
            )
        return tables

    def _facts(self) -> list[Fact]:
        serial: list[Fact] = [("Autocorrelation", self.autocorrelation)]
        return self._fit.facts() + serial * (self._design.time is not None)

    def _notes(self) -> list[str]:
        notes = self._fit.notes(redundancy_notes(self._design))
        notes.append(level_note(self._design, self._problem, self.params))
        return list(filter(None, notes))

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        kinds: dict[str, Callable[..., Figure]] = {
            "coefficients": partial(self._plot_coefficients, None),
            "selection": self._plot_selection,
            "bandwidth": self._plot_bandwidth,
            "path": self._plot_path,
            "diagnostics": self._plot_diagnostics,
        }
        if self.bandwidth == MULTISCALE:
            del kinds["path"]
        return kinds

    def _ground(self, over: Sequence[str] | None) -> Ground:
        return Ground.of(self._problem, self._fit.places, over)

    def _shown(self, terms: Sequence[str] | None) -> list[int]:
        """The positions of these terms' coefficients, with the intercept last."""
        formula = self._design.formula
        chosen: Sequence[int] = self._kept()
        intercept = formula.intercept
        if terms is not None:
            labels = [terms] if isinstance(terms, str) else list(terms)
            intercept &= "Intercept" in labels
            chosen = formula.find_terms(
                [t for t in labels if t != "Intercept"], "terms"
            )
        return [c for j in chosen for c in self._columns_of(j)] + [0] * intercept

    def _effect_tables(
        self, terms: Sequence[str] | None, points: int, limits: Limits, combine: bool
    ) -> list[pd.DataFrame]:
        design, shown = self._design, self._shown(terms)
        modifiers = {j: design.formula.variables[j] for j in design.formula.modifiers}
        x = design.x[self._ground(None).rows]
        if len(modifiers) == 1:
            ((j, variable),) = modifiers.items()
            grid = grid_over(variable, design.x[:, j], points)
            x = np.tile(x[0], (len(grid), 1))
            x[:, j] = grid
        band = limits.draws.term_band(x, np.array(shown, dtype=np.intp), *limits[1:])
        places = {variable: x[:, j] for j, variable in modifiers.items()}
        numbers = np.array([band.estimate, band.error, band.lower, band.upper])
        names = (self._problem.names[c] for c in shown)
        return [
            long_rows(design, name, places, list(numbers[..., k]))
            for k, name in enumerate(names)
        ]

    def _plot_coefficients(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        over: Sequence[str] | None = None,
        sharey: bool = False,
    ) -> Figure:
        panels = CoefficientPanels(self._design, self._problem, self._ground(over))
        return panels.draw(self.params, self._shown(terms), limits, sharey)

    def _plot_selection(
        self, terms: Sequence[str] | None = None, over: Sequence[str] | None = None
    ) -> Figure:
        ground, included = self._ground(over), rows_of(self._inclusion_table().T, terms)
        return plots.draw_selection(ground, included.T.iloc[ground.rows])

    def _plot_bandwidth(self) -> Figure:
        if self.bandwidth == MULTISCALE:
            units = summary.distance_units(self._problem)
            return plots.draw_scales(self._coefficient_table(), units)
        return plots.draw_profile(self._labelled_profile(), float(self.bandwidth))

    def _plot_path(self, terms: Sequence[str] | None = None) -> Figure:
        formula, profile = self._design.formula, self._labelled_profile()
        shares = [t.inclusion[formula.intercept :] for t in self._search.trials]
        path = pd.DataFrame(shares, profile.index, formula.labels)
        named = self.selected if terms is None else list(rows_of(path.T, terms).index)
        return plots.draw_path(path, named, profile, float(self.bandwidth))

    def _labelled_profile(self) -> pd.DataFrame:
        name = summary.CRITERION_NAMES[self._settings.criterion]
        profile = self.bandwidth_profile.rename(columns={"criterion": name})
        return profile.rename_axis(f"bandwidth ({summary.units(self._problem)})")
