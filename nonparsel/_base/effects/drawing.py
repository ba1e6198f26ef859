"""The tables and figures that every result that predicts has."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._families import Response
from ..._reporting import MOST_PANELS, Effect, Partial, draw_diagnostics, draw_effects
from ..._reporting.diagnostics import draw_quantile_diagnostics
from ..._runtime.arrays import Floats
from ..._runtime.parallel import single_threaded_blas
from ..diagnostics.serial import has_dates, serial_note, timeline
from ..options import count, error_rate, flag
from ..results.domain import within_domain
from ..results.statistics import FitStatistics
from .comparisons import Comparing
from .curves import Axis, Limits, TypicalRow, check_points, grids_for, long_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A quantile residual is cut off at this chance, about 7 standard deviations.
LEAST_CHANCE = 1e-12
# Not a seed that a user would simulate with, or the jitter would follow their data.
JITTER_SEED = 0x9E3779B97F4A7C15


class Drawing(Comparing, FitStatistics):
    """The part of a result that shows its shape, and checks it."""

    @abstractmethod
    def _linear(self, x: Floats) -> Floats:
        """The linear predictor, without offset, at rows that have what it needs."""

    @abstractmethod
    def _effect_tables(
        self, terms: Sequence[str] | None, points: int, limits: Limits, combine: bool
    ) -> list[pd.DataFrame]:
        """Each term's rows of `effects`."""

    def effects(
        self,
        terms: Sequence[str] | None = None,
        *,
        points: int = 100,
        alpha: float = 0.05,
        simultaneous: bool = False,
        combine: bool = False,
    ) -> pd.DataFrame:
        """The numbers behind the main figure, to report or to draw in your own way.

        They are COSSO's centred terms and LAGR's local coefficients, both on the scale
        of the linear predictor, and a kernel method's partial dependence. LAGR's
        intercept is that of `params`, though the figure moves it to typical values.

        Parameters
        ----------
        terms : list of str, optional
            By default those that were kept.
        points : int
            Along each curve. A surface has half as many along each side. With several
            modifiers, LAGR gives the fitted locations.
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Give bands that hold each term at all of its points at once.
        combine : bool
            Add to each of COSSO's interactions its main effects, as `plot` does.

        Returns
        -------
        DataFrame
            ``term``; a column for each variable, with its values or levels where the
            term uses it; and ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature)", datasets.load_ozone())
        >>> result.effects(points=3)[["term", "temperature"]]
                     term  temperature
        0  s(temperature)         25.0
        1  s(temperature)         59.0
        2  s(temperature)         93.0
        """
        points, combine = count("points", points, at_least=2), flag("combine", combine)
        alpha, together = error_rate(alpha), flag("simultaneous", simultaneous)
        check_points(points)
        limits = Limits(self._default_draws, alpha, together)
        with single_threaded_blas():
            return long_table(self._effect_tables(terms, points, limits, combine))

    def _plot_response(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        at: Mapping[Any, Any] | None = None,
        points: int = 200,
        sharey: bool | None = None,
    ) -> Figure:
        given = {} if at is None else self._setting(at, "at")
        row = TypicalRow(self._design, self._needed(), given)
        panels = row.axes(terms)
        effects = [
            self._response(row, axes, points, limits) for axes in panels[:MOST_PANELS]
        ]
        name = self._design.formula.response.name
        # Only the first panels are drawn; the others count towards the note on them.
        effects += effects[-1:] * (len(panels) - len(effects))
        return draw_effects(
            effects, self._family.mean_name(name), sharey, centred=False
        )

    def _response(
        self, row: TypicalRow, axes: Sequence[Axis], points: int, limits: Limits | None
    ) -> Effect:
        design, family = self._design, self._family
        variables, data, _ = zip(*axes, strict=True)
        grids, mesh = grids_for(variables, data, points)
        rows = row.rows(axes, mesh)
        x, offset = rows.x[rows.complete], rows.offset[rows.complete]
        eta = self._linear(x) + offset
        inside = within_domain(family, eta)

        def placed(values: Floats) -> Floats:
            values = rows.spread(np.where(inside, values, np.nan))
            return values.reshape([len(grid) for grid in grids])

        drawn = {v.name for v in variables}
        every = {axis.variable.name for (axis,) in row.axes(None)}
        others = bool(every - drawn or design.formula.offsets)
        held = [f"{k} = {v}" for k, v in row.given.items() if k not in drawn]
        title = ", ".join([*held, *["others at typical values"] * others])
        # The responses themselves belong on the curve only if nothing else is held.
        dots = None
        if design.has_rows and not (
            title or family.has_known_noise(Response.of(design))
        ):
            weights = None if family.is_robust else design.weights
            dots = Partial(design.y, design.y, weights)
        mean = placed(family.mean(eta))
        effect = Effect(title, variables, grids, mean, data, dots, linear=placed(eta))
        effect = replace(effect, has_rows=design.has_rows)
        if limits is None:
            return effect
        band = limits.draws.mean_band(x, offset, limits.alpha, limits.simultaneous)
        return effect.within(*map(placed, band[1:4]))

    def _plot_diagnostics(self) -> Figure:
        design, family, mu = self._design, self._family, self._mu
        name, binary = (
            design.formula.response.name,
            family.is_binary(Response.of(design)),
        )
        if family.level is not None:
            return draw_quantile_diagnostics(
                family.mean_name(name), design.y, mu, design.weights, family.level
            )
        residuals, kind = self._checked_residuals()
        return draw_diagnostics(
            name,
            design.y,
            mu,
            residuals,
            kind,
            design.weights,
            binary,
            timeline(design, residuals),
        )

    def _serial_notes(self) -> list[str]:
        if self._design.formula.time is not None or not has_dates(self._design):
            return []
        note = serial_note(self._design, self._checked_residuals()[0], self._edf_in)
        return [note] * bool(note)

    def _edf_in(self, variable: int) -> float:
        """The degrees of freedom spent on a variable; failing better, an even share."""
        needed = set(self._needed())
        return (
            float(np.nan_to_num(self._total_edf))
            * (variable in needed)
            / (len(needed) or 1)
        )

    def _checked_residuals(self) -> tuple[Floats, str]:
        """Residuals that are close to normal under a right model, and their name."""
        design, family, mu = self._design, self._family, self._mu
        y, weights, scale = Response.of(design), design.weights, self.scale
        if design.weight_type == "sampling" and design.formula.trials is None:
            # They say how many a row stands for, and nothing of its own variance.
            weights, scale = np.ones(len(y)), scale / weights.mean()
        chances = family.probabilities(y, mu, weights, scale) if scale > 0 else None
        if chances is None:
            sizes = np.sqrt(weights * family.deviances(y, mu))
            kind = "residual" if family.has_additive_noise else "deviance residual"
            return np.sign(family.residuals(y, mu, weights)) * sizes, kind
        # Dunn and Smyth (1996): a random point in the jump of the law at each response.
        below, upto = chances
        chance = below + np.random.default_rng(JITTER_SEED).random(len(y)) * (
            upto - below
        )
        chance = np.clip(chance, LEAST_CHANCE, 1 - LEAST_CHANCE)
        return ndtri(chance), "quantile residual"
