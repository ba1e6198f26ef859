"""The terms of a fit with classes, and its probabilities, ready to draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..._base.effects.curves import Axis, Limits, TypicalRow, grids_for
from ..._families.classes import Classes
from ..._inference import Draws
from ..._inference.intervals import Band
from ..._reporting import MOST_PANELS, Effect, draw_effects
from ..._reporting.stacks import draw_stacks
from ..._runtime.arrays import Floats, Ints
from ..results.part import Part
from ..results.plots import CURVE_POINTS, Figures
from .draws import ClassDraws
from .estimator import predictors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class OneLogOdds:
    """The terms' bands in one of the log odds, as `Figures` asks for them."""

    draws: ClassDraws
    place: int

    def sum_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        band = self.draws.sum_band(x, chosen, alpha, simultaneous)
        return Band(*(part[:, self.place] for part in band))


class ClassFigures(Part):
    @property
    def family(self) -> Classes:
        return cast(Classes, self.settings.family)

    def of(self, place: int) -> Figures:
        """As if that log odds were the only predictor."""
        fit = self.state.fit
        beta = fit.beta @ self.family.log_odds[:, place]
        state = replace(self.state, fit=fit._replace(beta=beta))
        return Figures(self.design, self.family, state, self.kept)

    def effects(
        self,
        terms: Sequence[str] | None,
        points: int,
        limits: Limits | None,
        combine: bool,
    ) -> list[tuple[Effect, ...]]:
        """For each term, its effect on each log odds."""
        found = []
        for place in range(self.family.log_odds.shape[1]):
            own = limits and limits._replace(
                draws=cast(Draws, OneLogOdds(cast(ClassDraws, limits.draws), place))
            )
            found.append(self.of(place).effects(terms, points, own, combine))
        return list(zip(*found, strict=True))

    def components(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        sharey: bool | None = None,
        combine: bool = True,
        points: int = CURVE_POINTS,
    ) -> Figure:
        response = self.design.formula.response
        panels: list[Effect] = []
        label = self.family.linear_name(response.name)
        if not self.family.is_ordered:
            label = f"log odds against {response.levels[0]}"
        for each in self.effects(terms, points, limits, combine):
            panels += each if self.family.is_ordered else self._by_class(each)
        return draw_effects(panels, label, sharey)

    def probabilities(
        self,
        terms: Sequence[str] | None,
        at: Mapping[str, Any],
        points: int,
    ) -> Figure:
        row = TypicalRow(self.design, self.design.formula.variables_in(self.kept), at)
        axes = [axis for panel in row.axes(terms) for axis in panel]
        stacks = [self._stack(row, axis, points) for axis in axes[:MOST_PANELS]]
        return draw_stacks(
            stacks, self.design.formula.response, self.family.is_ordered, len(axes)
        )

    def _stack(self, row: TypicalRow, axis: Axis, points: int) -> Effect:
        grids, mesh = grids_for([axis.variable], [axis.data], points)
        rows, state = row.rows([axis], mesh), self.state
        fitted = state.basis.times(rows.x[rows.complete], state.fit.beta)
        chances = rows.spread(self.family.mean(predictors(self.family, fitted)))
        held = [f"{k} = {v}" for k, v in row.given.items() if k != axis.variable.name]
        others = any(
            own.variable.name != axis.variable.name for (own,) in row.axes(None)
        )
        title = ", ".join([*held, *["others at typical values"] * others])
        effect = Effect(title, (axis.variable,), grids, chances, (axis.data,))
        return replace(effect, has_rows=self.design.has_rows)

    def _by_class(self, each: tuple[Effect, ...]) -> list[Effect]:
        """One panel with a line for each class; or for a pair, a panel each."""
        first, response = each[0], self.design.formula.response
        classes = response._replace(levels=response.levels[1:])
        if len(first.variables) > 1:
            return [
                replace(own, held=(*own.held, (classes, k)))
                for k, own in enumerate(each)
            ]
        names = ("estimate", "lower", "upper", "error")[
            : 1 if first.lower is None else 4
        ]
        parts = {k: np.column_stack([getattr(own, k) for own in each]) for k in names}
        (data,), places = first.data, np.arange(len(each), dtype=float)
        return [
            Effect(
                first.title,
                (*first.variables, classes),
                (*first.grids, places),
                data=(data.repeat(len(each)), np.tile(places, len(data))),
                has_rows=first.has_rows,
                **cast(Any, parts),
            )
        ]
