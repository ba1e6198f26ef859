"""What a fitted rodeo shows and predicts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._base.effects.plotting import rows_of
from ..._formula import Rows, read_rows
from ..._inference import RowWeights
from ..._reporting import MOST_PANELS, Fact, grid_over
from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner, single_threaded_blas
from ..._runtime.stored import stored
from ..results import KernelResults
from ..smoothing.scale import UnitScale
from . import plots
from .bootstrap import RodeoResampler
from .notes import notes
from .state import RodeoSettings, RodeoState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOCAL_GRID = 120


@stored("RodeoResults")
class RodeoResults(KernelResults[RodeoSettings, RodeoState]):
    """A fitted rodeo. ``table["scale"]`` says what each final bandwidth is a share of.

    The search's bandwidths, in `trace` and `derivatives`, are shares of the range.

    ``plot(kind)`` draws "effects" (the default), "path", "bandwidths", "order",
    "local", "response" or "diagnostics". All but the last take ``terms=[...]``.

    Examples
    --------
    >>> import numpy as np
    >>> from nonparsel import fit
    >>> rng = np.random.default_rng(0)
    >>> data = {name: rng.random(300) for name in "abcd"}
    >>> data["y"] = np.sin(6 * data["a"]) + data["b"] + rng.normal(0, 0.2, 300)
    >>> result = fit("y ~ .", data, method="rodeo")
    >>> result.table["form"].tolist()
    ['curved', 'linear', 'dropped', 'dropped']
    >>> round(result.sigma, 1)
    0.2
    """

    _title = "Rodeo kernel regression"

    @property
    def converged(self) -> bool:
        """False if the search was cut off before its tests had stopped it."""
        return self._state.trace.converged

    @property
    def sigma(self) -> float:
        """The noise level that the tests used, for a row of weight 1."""
        return self._state.rule.sigma

    @property
    def bandwidths(self) -> pd.Series:
        """Each variable's final bandwidth, on the scale that `table` names.

        After refinement it is ``inf`` where a variable is dropped or is straight on
        its scale. The unrefined local rodeo gives its median over the test points.
        """
        return pd.Series(self._state.bandwidths, self._labels, name="bandwidth")

    @property
    def order(self) -> list[str]:
        """The variables in order of entry, first by the lasso and then by the rodeo.

        Only the greedy rodeo narrows one at a time. The others break ties by the
        first test's statistic, and leave out the variables that were never narrowed.
        """
        return self._labels[self._state.order].tolist()

    @property
    def trace(self) -> pd.DataFrame:
        """The bandwidths at each step of the search, as shares of the range."""
        path = self._state.trace.bandwidths
        steps = pd.RangeIndex(len(path), name="step")
        return pd.DataFrame(path, steps, self._labels, copy=True)

    def local_bandwidths(self, at: Any = None) -> pd.DataFrame:
        """The bandwidths at which the local rodeo stops, whatever the variant.

        Parameters
        ----------
        at : DataFrame, optional
            The points; by default the rows of the fit.

        Returns
        -------
        DataFrame
            Points by variables, with ``inf`` for those that refinement left out of
            the kernel. They are on the scales of `bandwidths`.
        """
        rows = self._points(at, self._state.choice.curved)
        points = self._unit(rows.x[rows.complete])
        return self._frame(self._state.local_bandwidths(points, self._runner), rows)

    def derivatives(
        self, at: Any = None, bandwidths: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The derivative Z of the estimate in each bandwidth, and its standard error.

        The estimate is the search's: in all the variables, of the response less the
        linear fit that was subtracted first.

        Parameters
        ----------
        at : DataFrame, optional
            The points; by default the rows of the fit.
        bandwidths : float, sequence, Series, dict or DataFrame, optional
            One for all variables, one for each, or a row of them for each point, as
            shares of the range. By default, those at which the search stopped.

        Returns
        -------
        z, standard_error : DataFrame
            Points by variables. The standard error is at `sigma`.
        """
        rows = self._points(at, range(len(self._labels)))
        h = self._read_bandwidths(bandwidths, rows.x.shape)[rows.complete]
        z, s = self._state.derivatives(self._unit(rows.x[rows.complete]), h)
        return self._frame(z, rows), self._frame(s, rows)

    @cached_property
    def _scale(self) -> UnitScale:
        variables = self._design.formula.variables
        return UnitScale.of(self._design.x, [v.is_factor for v in variables])

    @cached_property
    def _total_edf(self) -> float:
        """The smoother's trace, and one for each line that it does not already fit."""
        state, choice, settings = self._state, self._state.choice, self._settings
        if choice.curved and settings.threshold == "soft":
            return np.nan  # A soft threshold is not linear in the response.
        smoother, h = choice.smoother(state.data), None
        with single_threaded_blas():
            if choice.curved and settings.variant == "local":
                h = state.local_bandwidths(state.data.x, self._runner)
                h = h[:, list(choice.curved)]
            own = np.arange(len(smoother.y))
            fits = smoother.evaluate(smoother.x, h, own=own, runner=self._runner)
        lines = set(choice.linear) - set(choice.curved if smoother.degree else ())
        count = sum(max(state.data.levels[j] - 1, 1) for j in lines)
        return float(fits.leverage.sum() + count)

    def _unit(self, x: Floats) -> Floats:
        """Points on the unit scale, with 0 in the variables that were not read."""
        with np.errstate(over="ignore"):
            return np.nan_to_num(self._scale(x))

    def _points(self, at: Any, variables: Sequence[int]) -> Rows:
        if at is None:
            return self._design.rows()
        return read_rows(self._design.formula, at, variables)

    def _frame(self, values: Floats, rows: Rows) -> pd.DataFrame:
        return pd.DataFrame(rows.spread(values), rows.index, self._labels)

    def _read_bandwidths(self, given: Any, shape: tuple[int, ...]) -> Floats:
        labels, trace = self._labels, self._state.trace
        if given is None:
            given = trace.bandwidths[trace.stop]
        elif isinstance(given, Mapping | pd.Series | pd.DataFrame):
            if absent := [label for label in labels if label not in given]:
                raise ValueError(f"bandwidths has no entry for {absent[0]!r}.")
            given = np.transpose([given[label] for label in labels])
        h = np.asarray(given, dtype=float)
        if h.shape not in ((), shape[1:], shape):
            raise ValueError(
                f"bandwidths must be one number, one for each of the {len(labels)} "
                f"variables, or a row of those for each point, not shape {h.shape}."
            )
        if np.any(h < 1e-12) or (h.ndim < 2 and np.isnan(h).any()):
            raise ValueError("bandwidths must be positive.")
        return np.broadcast_to(h, shape)

    def _kept(self) -> list[int]:
        return self._state.selected

    def _needed(self) -> list[int]:
        return sorted({*self._state.choice.curved, *self._state.choice.linear})

    def _linear(self, x: Floats) -> Floats:
        return self._state.predict(self._unit(x), self._runner)

    def _resampler(self, weights: RowWeights, runner: Runner) -> RodeoResampler:
        return RodeoResampler(self._state, self._unit, weights, runner)

    def _table(self) -> pd.DataFrame:
        state, trace = self._state, self._state.trace
        variables = np.arange(len(self._labels))
        selected = np.isin(variables, state.selected)
        names = np.array([scale.name for scale in state.choice.scales], dtype=object)
        # A line in the ranks is a curve in the variable, and has no one slope.
        curved = np.isin(variables, state.curved) | (selected & (names == "rank"))
        names[np.array(state.data.levels) > 0] = "factor"
        spans = self._scale.span * [np.ptp(s.knots) for s in state.choice.scales]
        slopes = state.choice.coefficients[state.data.starts[:-1]] / spans
        has_slope = selected & ~curved & (np.array(state.data.levels) == 0)
        ranks = {j: rank for rank, j in enumerate(state.order, 1)}
        columns = {
            "selected": selected,
            "form": np.select([curved, selected], ["curved", "linear"], "dropped"),
            "bandwidth": state.bandwidths,
            "slope": np.where(has_slope, slopes, np.nan),
            "narrowed_to": trace.bandwidths[trace.stop],
            "order": pd.array([ranks.get(int(j)) for j in variables], dtype="Int64"),
            "scale": np.where(selected, names, np.array(None)),
        }
        return pd.DataFrame(columns, self._labels)

    def _facts(self) -> list[Fact]:
        settings, state = self._settings, self._state
        source = settings.sigma if isinstance(settings.sigma, str) else "given"
        return [
            ("Variant", f"{settings.variant}, {settings.threshold}"),
            ("Local fit", "linear" if settings.degree else "constant"),
            ("Kernel", settings.kernel),
            ("Linear fit first", settings.linear or "none"),
            (f"Sigma ({'pilot' if settings.sigma is None else source})", self.sigma),
            ("Cutoff", state.rule.cutoff),
            ("Test points", len(state.points)),
            ("Steps", f"{state.trace.stop} from {settings.h0:g}, by {settings.beta:g}"),
            ("Refined", settings.refine),
        ]

    def _notes(self) -> list[str]:
        found = notes(self._state, self._design.formula.labels)
        return [*redundancy_notes(self._design), *found]

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "effects": partial(self._plot_effects, None),
            "path": self._plot_path,
            "bandwidths": self._plot_bandwidths,
            "order": self._plot_order,
            "local": self._plot_local,
            "diagnostics": self._plot_diagnostics,
        }

    def _plot_path(self, terms: Sequence[str] | None = None) -> Figure:
        named = (
            self.selected if terms is None else list(rows_of(self.table, terms).index)
        )
        return plots.draw_trace(self.trace, named, self._state.trace.stop)

    def _plot_bandwidths(self, terms: Sequence[str] | None = None) -> Figure:
        return plots.draw_bandwidths(rows_of(self.table, terms), self._settings.h0)

    def _plot_order(self, terms: Sequence[str] | None = None) -> Figure:
        strength = pd.Series(self._state.trace.strength, self._labels)
        return plots.draw_order(rows_of(self.table, terms), strength)

    def _plot_local(
        self, terms: Sequence[str] | None = None, sharey: bool = False
    ) -> Figure:
        """Each variable's own local bandwidth, with the others at their medians."""
        design, state = self._design, self._state
        shown = state.curved
        if terms is not None:
            shown = list(design.formula.find_terms(terms, "terms"))
        curves = []
        for j in shown[:MOST_PANELS]:
            variable = design.formula.variables[j]
            if j not in state.choice.curved:
                raise ValueError(
                    f"{variable.name} is not in the kernel, so it has no bandwidth."
                )
            grid = grid_over(variable, design.x[:, j], LOCAL_GRID)
            middle = np.quantile(design.x, 0.5, axis=0, method="lower")
            points = np.tile(middle, (len(grid), 1))
            points[:, j] = grid
            h = state.local_bandwidths(self._unit(points), self._runner)[:, j]
            curves.append(
                (variable, design.x[:, j], grid, h, state.choice.scales[j].name)
            )
        return plots.draw_local(curves, sharey)
