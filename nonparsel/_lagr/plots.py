"""Maps and curves of local coefficients, and the bandwidth's profile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._formula import Variable
from .._reporting import (
    ACCENT,
    DIVERGING,
    GREY,
    INK,
    MOST_PANELS,
    along,
    draw_criterion,
    draw_lines,
    literal,
    log_axis,
    panels,
    say,
    stretch_axis,
)
from .._reporting.limits import Extent, set_heights
from .._runtime.arrays import Floats, Ints
from .._runtime.wording import listing
from .problem import LAGRProblem
from .space import longitude_span
from .summary import UNLIKE, local_models, looks_like_degrees

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_MODELS = 9
MOST_STRIPS = 30
ZERO = "#3d4148"
# Past this many points a vector file is slow to open, and outlines hide the colour.
CROWDED = 3000


@dataclass(frozen=True, eq=False)
class Ground:
    """One or two modifiers, at one row for each location, in the first's order."""

    variables: tuple[Variable, ...]
    values: Floats
    rows: Ints
    aspect: float | None
    complete: bool  # no other modifier varies the coefficients

    @classmethod
    def of(
        cls, problem: LAGRProblem, places: Ints, over: Sequence[str] | None
    ) -> Ground:
        formula, values = problem.formula, problem.modifiers.copy()
        variables = [formula.variables[j] for j in formula.modifiers]
        names = [variable.name for variable in variables]
        wanted = (
            names[:2] if over is None else [over] if isinstance(over, str) else over
        )
        if not 1 <= len(wanted) <= 2 or not set(wanted) <= set(names):
            raise ValueError(
                f"over must name one or two of {listing(names)}, not {over!r}."
            )
        axes = [names.index(name) for name in wanted]
        aspect = None
        if problem.space.sphere:
            middle, reach = longitude_span(values[:, 0])
            if np.ptp(values[:, 0]) > 2 * reach + 90:  # across the date line
                west = (middle - reach) % 360 - 1e-6
                values[:, 0] = west + (values[:, 0] - west) % 360
        spans = np.ptp(values[:, axes], axis=0)
        if axes == [0, 1] and (problem.space.sphere or looks_like_degrees(problem)):
            aspect = 1 / max(np.cos(np.radians(values[:, 1].mean())), 0.05)
        elif problem.settings.metric != "scaled" and spans.max() < UNLIKE * spans.min():
            aspect = 1.0
        rows = np.unique(places, return_index=True)[1]
        rows = rows[np.argsort(values[rows, axes[0]], kind="stable")]
        shown = tuple(variables[j] for j in axes)
        return cls(shown, values[rows][:, axes], rows, aspect, len(axes) == len(names))

    @property
    def is_map(self) -> bool:
        return len(self.variables) == 2

    @property
    def marker_size(self) -> float:
        return float(np.clip(7000 / len(self.rows), 0.5, 50))

    def lay_out(self, ax: Axes) -> tuple[Any, Any]:
        """Label a map's axes, and return the locations as they should be drawn."""
        ax.locator_params(nbins=5)
        ax.ticklabel_format(useOffset=False)
        if self.aspect:
            ax.set_aspect(self.aspect)
        first, second = self.variables
        return along(ax, first, self.values[:, 0]), along(
            ax, second, self.values[:, 1], "y"
        )


def term_panels(
    ground: Ground, count: int, map_width: float = 3.8
) -> tuple[Figure, list[Axes]]:
    """A panel for each of ``count`` columns, with a word if some or all are lacking."""
    shown = min(count, MOST_PANELS)
    figure, axes = panels(
        max(shown, 1), size=(map_width, 3.3) if ground.is_map else (3.7, 3.0)
    )
    if not shown:
        say(axes[0], "No term was selected.")
    if count > shown:
        title = f"{shown} of {count} coefficients; choose others with terms=[...]"
        figure.suptitle(title, fontsize="medium")
    return figure, axes


def draw_coefficients(ground: Ground, params: pd.DataFrame, sharey: bool) -> Figure:
    """A panel for each column of ``params``, which has a row for each location."""
    figure, axes = term_panels(ground, params.shape[1], map_width=4.2)
    key, extents = None, {}
    for ax, (name, column) in zip(axes, params.items(), strict=False):
        values = column.to_numpy()
        if ground.is_map:
            key = (
                _map(ax, ground, values, params.to_numpy() if sharey else values) or key
            )
        else:
            key, extents[ax] = (
                draw_curve(ax, ground, values) or key,
                Extent(np.append(values, 0)),
            )
        share = np.mean(values == 0)
        zeros = f" (zero at {share:.0%})" if share >= 0.005 else ""
        ax.set_title(literal(name, 30) + zeros, fontsize="medium", loc="left")
    set_heights(extents, sharey)
    if key:
        figure.legend(
            [key], ["exactly zero"], loc="outside lower center", frameon=False
        )
    return figure


def _map(ax: Axes, ground: Ground, values: Floats, scale: Floats) -> Any:
    """Draw a coefficient in colours that suit ``scale``; return any mark of zeros."""
    x, y = ground.lay_out(ax)
    zero, size, crowded = values == 0, ground.marker_size, len(values) > CROWDED
    key = None
    if zero.any():
        style: dict[str, Any] = {"marker": "x", "color": ZERO, "linewidths": 0.6}
        ax.scatter(x[zero], y[zero], 0.6 * size, rasterized=crowded, **style)
        key = ax.scatter(x[:0], y[:0], 20, **style)
    if zero.all():
        return key
    # A few extreme windows must not wash out the rest.
    reach = float(np.quantile(np.abs(scale[scale != 0]), 0.98, method="higher"))
    dots = ax.scatter(
        x[~zero],
        y[~zero],
        size,
        values[~zero],
        cmap=DIVERGING,
        vmin=-reach,
        vmax=reach,
        edgecolors=GREY,
        linewidths=0 if crowded else 0.25,
        rasterized=crowded,
    )
    beyond = int(values.min() < -reach) + 2 * int(values.max() > reach)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.ax.tick_params(labelsize="small")
    return key


def draw_curve(ax: Axes, ground: Ground, values: Floats) -> Any:
    x, zero = along(ax, ground.variables[0], ground.values[:, 0]), values == 0
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(x, values, "-" if ground.complete else ".", color=INK, lw=1.8, ms=3)
    ax.set_ylabel("coefficient")
    stretch_axis(ax, ground.variables[0], ground.values[:, 0])
    if not zero.any():
        return None
    return ax.plot(x[zero], values[zero], "s", color=ACCENT, markersize=3)[0]


def draw_selection(ground: Ground, included: pd.DataFrame) -> Figure:
    """Each location in the colour of its local model, or a strip for each term."""
    included = included.loc[:, included.any()]
    figure, (ax,) = panels(1, size=(6.0, 3.4) if ground.is_map else (5.0, 2.4))
    if included.empty:
        say(ax, "No term was selected.")
    elif ground.is_map:
        _model_map(ax, ground, included)
    else:
        _strips(ax, ground, included.iloc[:, :MOST_STRIPS])
    return figure


def _model_map(ax: Axes, ground: Ground, included: pd.DataFrame) -> None:
    x, y = ground.lay_out(ax)
    names, codes = local_models(included)
    colours = [f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)] + ["#c9ccd1"]
    if len(names) > MOST_MODELS + 1:
        names[MOST_MODELS:] = [f"({len(names) - MOST_MODELS:,} others)"]
    codes, size = np.minimum(codes, MOST_MODELS), 1.5 * ground.marker_size
    style: dict[str, Any] = {"linewidths": 0, "rasterized": len(x) > CROWDED}
    dots = [
        ax.scatter(x[codes == k], y[codes == k], size, colours[k], **style)
        for k in range(len(names))
    ]
    labels = [f"{literal(n)}: {np.mean(codes == k):.0%}" for k, n in enumerate(names)]
    ax.legend(
        dots,
        labels,
        title="Terms in the local model",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        markerscale=np.sqrt(30 / size),
    )


def _strips(ax: Axes, ground: Ground, included: pd.DataFrame) -> None:
    x = along(ax, ground.variables[0], ground.values[:, 0])
    for place, kept in enumerate(included.to_numpy().T):
        ax.axhline(place, color=GREY, linewidth=0.6, zorder=1)
        half = 0.2 * kept
        ax.fill_between(x, place - half, place + half, step="mid", color=INK, lw=0)
    ax.set_yticks(range(included.shape[1]), [literal(name) for name in included])
    ax.set_ylim(included.shape[1] - 0.5, -0.5)
    ax.set_title("Where each term is in", fontsize="medium", loc="left")


def draw_profile(profile: pd.DataFrame, chosen: float) -> Figure:
    """``profile`` has the criterion first, then ``edf`` and ``admissible``."""
    figure, (left, right) = panels(2, size=(4.4, 3.3))
    _criterion(left, profile, chosen)
    draw_criterion(right, profile["edf"].rename("effective degrees of freedom"), chosen)
    log_axis(right)
    return figure


def draw_scales(table: pd.DataFrame, units: str) -> Figure:
    """``table`` has each coefficient's ``kind`` and ``bandwidth``."""
    table = table.sort_values(["kind", "bandwidth"], ascending=[False, True])
    table = table.iloc[:MOST_STRIPS]
    figure, (ax,) = panels(1, size=(3.8, 0.8 + 0.2 * len(table)))
    places, varying = np.arange(len(table)), (table["kind"] == "varying").to_numpy()
    ax.barh(places[varying], table["bandwidth"][varying], 0.6, color=INK)
    for place, (kind, value) in enumerate(table[["kind", "bandwidth"]].to_numpy()):
        words, end = (f"{value:,.3g}", value) if varying[place] else (kind, 0)
        words = f"{value:,.0f}" if "e+" in words else words
        ax.annotate(
            words, (end, place), (4, 0), textcoords="offset points", va="center"
        )
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=literal(f"bandwidth ({units})"))
    ax.set_xlim(0, 1.15 * ax.get_xlim()[1])
    return figure


def draw_path(
    path: pd.DataFrame, named: Sequence[str], profile: pd.DataFrame, chosen: float
) -> Figure:
    figure, (left, right) = panels(2, size=(4.8, 3.3))
    draw_lines(left, path, named, "share of rows that keep the term", chosen)
    left.set_ylim(-0.03, 1.03)
    log_axis(left)
    _criterion(right, profile, chosen)
    return figure


def _criterion(ax: Axes, profile: pd.DataFrame, chosen: float) -> None:
    criterion, barred = profile.iloc[:, 0], ~profile["admissible"]
    draw_criterion(ax, criterion.mask(barred & (not barred.all())), chosen)
    if barred.any():
        ax.axvspan(
            profile.index[0],
            profile.index[barred].max(),
            color=GREY,
            alpha=0.2,
            label="nearly interpolates",
        )
        ax.legend(frameon=False, fontsize="small")
    log_axis(ax)
