"""The ground that coefficients are drawn on: a line, points or polygons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._formula import Variable
from ..._formula.data.geometry import Geometry, Outlines
from ..._reporting import DIVERGING, GREY, along, literal, plain_numbers
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.wording import listing
from ..._smooths.sphere import longitude_span
from ..problem import LAGRProblem
from ..space import distinct
from .summary import UNLIKE, looks_like_degrees

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

# Exact zeros are dark crosses, or polygons of a grey that no colour scale has.
ZERO_MARK, ZERO_FILL = "#3d4148", "#a9adb4"
# Past this many points a vector file is slow to open, and outlines hide the colour.
CROWDED = 3000
# A few extreme places must not wash out the rest, so this share lies beyond the scale.
EXTREME = 0.02


@dataclass(frozen=True, eq=False)
class Ground:
    """One or two modifiers, at one row for each location, in the first's order."""

    variables: tuple[Variable, ...]
    values: Floats
    rows: Ints
    aspect: float | None
    complete: bool  # no other modifier varies the coefficients
    geometry: Geometry | None  # if the two are its coordinates
    polygons: list[Path] | None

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
            aspect = _stretch(values[:, 1])
        elif problem.settings.metric != "scaled" and spans.max() < UNLIKE * spans.min():
            aspect = 1.0
        rows = np.unique(places, return_index=True)[1]
        rows = rows[np.argsort(values[rows, axes[0]], kind="stable")]
        shown = tuple(variables[j] for j in axes)
        geometry, polygons, areas = formula.geometry, None, problem.settings.areas
        if geometry and tuple(wanted) != geometry.columns:
            geometry = None
        if areas and set(axes) == set(areas.axes):
            geometry, paths = areas.outlines.geometry, _paths(areas.outlines)
            owners = distinct(problem.modifiers[:, areas.axes])[1]
            polygons = [paths[k] for k in owners[rows]]
            aspect = _aspect(geometry, areas.outlines.vertices[:, 1])
        elif geometry:
            aspect = _aspect(geometry, values[:, axes[1]])
        complete = len(axes) == len(names)
        return cls(
            shown, values[rows][:, axes], rows, aspect, complete, geometry, polygons
        )

    @property
    def is_map(self) -> bool:
        return len(self.variables) == 2

    @property
    def marker_size(self) -> float:
        return float(np.clip(7000 / len(self.rows), 0.5, 50))

    def paint(self, ax: Axes, where: Bools, colour: str | Floats, **style: Any) -> Any:
        """Draw some locations in one colour, or by a value each. Label the axes."""
        from matplotlib.collections import PathCollection

        crowded = len(self.rows) > CROWDED
        x, y = self._lay_out(ax)
        if self.polygons is None:
            style = {"s": self.marker_size, "linewidths": 0} | style
            return ax.scatter(x[where], y[where], c=colour, rasterized=crowded, **style)
        areas = PathCollection(
            [self.polygons[k] for k in np.flatnonzero(where)],
            edgecolors="white",
            linewidths=0 if crowded else float(np.clip(60 / len(self.rows), 0.1, 0.5)),
            rasterized=crowded,
        )
        if isinstance(colour, str):
            areas.set_facecolor(colour)
        else:
            limits = style["vmin"], style["vmax"]
            areas.set(array=colour, cmap=style["cmap"], clim=limits)
        ax.add_collection(areas)
        ax.autoscale_view()
        return areas

    def key(self, ax: Axes, colour: str, **style: Any) -> Any:
        """A legend's mark for what is painted so."""
        style = {"linewidths": 0} | ({"marker": "s"} if self.polygons else style)
        return ax.scatter([], [], 30, colour, **style)

    def _lay_out(self, ax: Axes) -> tuple[Any, Any]:
        ax.locator_params(nbins=4)
        # Coordinates share their first digits, and so have long labels.
        ax.locator_params(axis="x", nbins=3, min_n_ticks=2)
        if self.aspect:
            ax.set_aspect(self.aspect)
        if self.geometry is None:
            first, second = self.variables
            x, y = self.values.T
            return along(ax, first, x), along(ax, second, y, "y")
        unit, size = self.geometry.unit, 1.0
        extent = self.values if self.polygons is None else self.polygons[0].vertices
        if unit in ("metre", "meter") and np.abs(np.asarray(extent)).max() > 1e4:
            unit, size = "km", 1000.0
        names = [f"{side} ({unit})" if unit else side for side in "xy"]
        if self.geometry.is_geographic:
            names = ["longitude", "latitude"]
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            axis.set_label_text(name)
            plain_numbers(axis, size)
        return self.values[:, 0], self.values[:, 1]


def draw_map(
    ax: Axes, ground: Ground, values: Floats, scale: Floats, label: str | None
) -> Any:
    """Draw a coefficient in colours that suit ``scale``; return any mark of zeros."""
    zero, key = values == 0, None
    if zero.any():
        colour = ZERO_FILL if ground.polygons else ZERO_MARK
        cross: dict[str, Any] = {"marker": "x", "linewidths": 0.6}
        ground.paint(ax, zero, colour, s=0.6 * ground.marker_size, **cross)
        key = ground.key(ax, colour, **cross)
    if zero.all():
        return key
    colours, low, high = _colour_scale(scale)
    drawn = ground.paint(
        ax,
        ~zero,
        values[~zero],
        cmap=colours,
        vmin=low,
        vmax=high,
        edgecolors=GREY,
        linewidths=0 if len(values) > CROWDED else 0.25,
    )
    if np.ptp(scale) > 0:
        beyond = int(values.min() < low) + 2 * int(values.max() > high)
        extend = ("neither", "min", "max", "both")[beyond]
        room = ax.inset_axes((1.03, 0, 0.04, 1))
        bar = ax.figure.colorbar(drawn, cax=room, extend=extend)
        bar.ax.tick_params(labelsize="small")
        plain_numbers(bar.ax.yaxis)
        bar.set_label(literal(label or ""), fontsize="small")
    return key


def _colour_scale(values: Floats) -> tuple[Any, float, float]:
    """Red is above zero and blue below. Only with both is the scale symmetric."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    some = values[values != 0]
    if some.min() < 0 < some.max():
        reach = float(np.quantile(np.abs(some), 1 - EXTREME, method="higher"))
        return DIVERGING, -reach, reach
    near, far = np.quantile(
        np.abs(some), [EXTREME / 2, 1 - EXTREME / 2], method="nearest"
    )
    if len(some) < values.size or near == far:
        near, far = 0 * near, far if np.ptp(values) else 2 * far
    shades = np.linspace(0.06, 1, 256)
    if some[0] > 0:
        return ListedColormap(colormaps["OrRd"](shades), "OrRd"), near, far
    return ListedColormap(colormaps["GnBu"](shades[::-1]), "GnBu_r"), -far, -near


def _stretch(latitudes: Floats) -> float:
    """The length of a degree of latitude over that of one of longitude."""
    return float(1 / max(np.cos(np.radians(latitudes.mean())), 0.05))


def _aspect(geometry: Geometry, y: Floats) -> float:
    return _stretch(y) if geometry.is_geographic else 1.0


def _paths(outlines: Outlines) -> list[Path]:
    from matplotlib.path import Path

    _, vertices, rings, owners = outlines
    codes = np.full(len(vertices), Path.LINETO)
    codes[rings[:-1]], codes[rings[1:] - 1] = Path.MOVETO, Path.CLOSEPOLY
    starts = rings[1 + np.flatnonzero(np.diff(owners))]
    return list(
        map(Path, np.split(vertices, starts), np.split(codes, starts), strict=False)
    )
