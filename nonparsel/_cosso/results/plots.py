"""COSSO's terms and its path, as figures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._base.effects.curves import Limits, grids_for
from ..._families import Family, Response
from ..._formula import Design
from ..._formula.gaps import flag_term
from ..._reporting import (
    ACCENT,
    Effect,
    Partial,
    draw_criterion,
    draw_effects,
    draw_lines,
    log_axis,
    panels,
    say,
)
from ..._reporting.canvas import set_title
from ..._runtime.arrays import Floats
from ..._smooths.sphere import longitude_span
from ..state import COSSOState
from .predictor import LinearPredictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Figures:
    """With no ``predictor``, as for classes, it draws no partial residuals."""

    design: Design
    family: Family
    state: COSSOState
    kept: list[int]
    predictor: LinearPredictor | None = None

    def components(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        sharey: bool | None = None,
        combine: bool = True,
        points: int = CURVE_POINTS,
    ) -> Figure:
        effects = self._with_gaps(self.effects(terms, points, limits, combine), limits)
        return draw_effects(effects, self._label, sharey)

    def effects(
        self,
        terms: Sequence[str] | None,
        points: int,
        limits: Limits | None,
        combine: bool,
    ) -> list[Effect]:
        shown = list(self._shown(terms))
        if not combine:
            return [self._effect(j, [j], points, limits) for j in shown]
        extra = self._sole_pairs() if terms is None else []
        sums = [
            (j, [k for k in sorted(shown) if self._is_part(k, j)])
            for j in shown + extra
        ]
        return [self._effect(j, parts, points, limits) for j, parts in sums]

    def path(
        self, path: pd.DataFrame, tuning: pd.Series, terms: Sequence[str] | None = None
    ) -> Figure:
        state, labels = self.state, self.design.formula.labels
        if len(path) < 2:
            figure, (ax,) = panels(1)
            say(ax, "There was no term to choose, so there is no path.")
            return figure
        figure, (sizes, criterion) = panels(2, columns=1, size=(7.5, 3.0))
        named = [labels[j] for j in self._shown(terms)]
        counted = path.index.name == "terms"
        if counted:
            held = len(self.kept) > state.penalty
            name = "number of terms" + ", besides those in keep" * held
            path, tuning = path.rename_axis(name), tuning.rename_axis(name)
        draw_lines(sizes, path, named, "size of effect (s.d.)", state.penalty)
        draw_criterion(criterion, tuning, state.penalty)
        set_title(sizes, "Each term along the path")
        set_title(criterion, "Lower is better; dashed: the fit")
        if state.criterion == "cv" and state.errors:
            error = dict(state.errors)["relaxed"]
            criterion.axhline(error, color=ACCENT, linewidth=1, label="relaxed")
            criterion.legend(frameon=False, fontsize="small")
        for ax in (sizes, criterion):
            if counted:
                ax.locator_params(axis="x", integer=True, nbins=12, min_n_ticks=1)
            elif state.estimator == "exact" and state.penalties.min() > 0:
                log_axis(ax)
                ax.invert_xaxis()
        return figure

    def _with_gaps(self, effects: list[Effect], limits: Limits | None) -> list[Effect]:
        """A flag's effect stands beside that of its variable, in place of a panel."""
        design, formula, found, drawn = self.design, self.design.formula, [], set()
        for effect in effects:
            v = formula.variables.index(effect.variables[0])
            if effect.variables[1:] or (j := flag_term(formula, design.x, v)) is None:
                found.append(effect)
                continue
            x = np.ones((1, len(formula.variables)))
            values = [self.state.term(j, x)]
            if limits is not None:
                values += limits.draws.sum_band(x, np.array([j]), limits.alpha, False)[
                    1:3
                ]
            # The term is centred, so at a gap it is this share of the difference.
            seen = design.level_shares(list(formula.terms[j].variables))[1][0]
            found.append(replace(effect, missing=tuple(np.ravel(values) / seen)))
            drawn.add(formula.labels[j])
        return [effect for effect in found if effect.title not in drawn]

    @property
    def _label(self) -> str:
        return f"effect on {self.family.linear_name(self.design.formula.response.name)}"

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        if terms is None:
            return sorted(self.kept, key=lambda j: -self.state.effects[j])
        return self.design.formula.find_terms(terms, "terms")

    def _is_part(self, k: int, j: int) -> bool:
        """Whether term k is j itself, or one of the terms of lower order within it."""
        terms = self.design.formula.terms
        is_within = set(terms[k].variables) < set(terms[j].variables)
        return k == j or (is_within and not terms[j].surface)

    def _sole_pairs(self) -> list[int]:
        """Dropped pairs of two kept terms that have no other pair, as in te(a, b).

        The user asked for their surface, which is still the sum of the two.
        """
        terms = self.design.formula.terms
        variables = [set() if term.surface else set(term.variables) for term in terms]
        uses = Counter(v for own in variables if len(own) > 1 for v in own)
        alone = {v for j in self.kept if len(variables[j]) == 1 for v in variables[j]}
        return [
            j
            for j, own in enumerate(variables)
            if len(own) == 2 and j not in self.kept and own <= alone
            if all(uses[v] == 1 for v in own)
        ]

    def _effect(
        self, j: int, parts: list[int], points: int, limits: Limits | None
    ) -> Effect:
        """The sum of the terms ``parts``, over term j's first two variables.

        Any further variable is held at a value that it has: its upper quartile, since
        a pure interaction all but vanishes at the centre.
        """
        design, formula, family = self.design, self.design.formula, self.family
        own = list(dict.fromkeys(formula.terms[j].variables))
        surface = formula.terms[j].surface
        on_sphere = surface is not None and surface.on_sphere
        own = own[::-1] if on_sphere else own
        variables = tuple(formula.variables[v] for v in own[:2])
        flags = [flag for flag, v in formula.flags.items() if v in own[:2]]
        seen = ~design.x[:, flags].any(axis=1)
        seen |= not seen.any()
        data = tuple(design.x[seen, v] for v in own[:2])
        aspect = 1.0 if surface else None
        if on_sphere:
            data, aspect = _unwrapped(*data)
        grids, mesh = grids_for(variables, data, points, even=surface is not None)
        x = np.zeros((len(mesh[0]), len(formula.variables)), order="F")
        x[:, own[:2]] = np.column_stack(mesh)
        for v in own[2:]:
            x[:, v] = np.quantile(design.x[:, v], 0.75, method="lower")
        dots = None
        has_dots = design.has_rows and not (family.is_probability or family.is_survival)
        if len(own) == 1 and has_dots and self.predictor:
            eta = self.predictor.fitted + design.offset
            weights, residuals = None, design.y - eta
            if not family.is_robust:  # Its working residuals would hide the outliers.
                curvature, residuals = family.working(Response.of(design), eta)
                weights = design.weights * curvature
            values = self.state.term(j, design.x) + residuals
            weights = None if weights is None else weights[seen]
            dots = Partial(values[seen], design.y[seen], weights)
        estimate = np.sum([self.state.term(k, x) for k in parts], axis=0)
        effect = Effect(
            " + ".join(formula.terms[k].label for k in parts),
            variables,
            grids,
            estimate.reshape([len(grid) for grid in grids]),
            data,
            dots,
            held=tuple((formula.variables[v], x[0, v]) for v in own[2:]),
            aspect=aspect,
            has_rows=design.has_rows,
        )
        if limits is None:
            return effect
        band = limits.draws.sum_band(x, np.array(parts), *limits[1:])
        return effect.within(*band[1:4])


def _unwrapped(lon: Floats, lat: Floats) -> tuple[tuple[Floats, Floats], float]:
    """With a region across the date line in one piece, and the aspect at its middle."""
    middle, reach = longitude_span(lon)
    if 4 * reach < np.ptp(lon):  # The map is then under half as wide.
        west = (middle - reach + 180) % 360 - 180
        lon = west + reach + (lon - middle + 180) % 360 - 180
    return (lon, lat), float(1 / np.cos(np.radians((lat.min() + lat.max()) / 2)))
