"""A curve's constraint, as inequalities in its values at the nodes.

Curves are straight between nodes, and a constrained one goes on straight beyond them.
So what holds at the nodes holds everywhere.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from .._core.tables import interpolate, locate
from .._formula import Variable
from .._formula.constraints import signs_of
from .._penalized.cone import least_move
from .._runtime.arrays import Floats
from .tables import Grid, NodeTable

# A shortfall of this share of the curve's range is rounding error.
ROUNDING = 1e-12
# The two nodes beyond the data have no rows to hold them, and move so much more freely.
OUTER_FREEDOM = 100.0


@dataclass(frozen=True, eq=False)
class NodeConstraint:
    """``trend`` and ``bend`` are the signs that slopes and their changes must have."""

    grid: Grid
    trend: int
    bend: int

    @classmethod
    def of(cls, variable: Variable, grid: Grid) -> NodeConstraint:
        return cls(grid, *signs_of(variable))

    @cached_property
    def nodes(self) -> Floats:
        """The variable's own, without those of its gaps."""
        grid = self.grid
        return grid.nodes[: len(grid.nodes) - grid.gap_nodes - 2 * bool(grid.gap_nodes)]

    def points(self, variables: int) -> Floats:
        """Rows of all the variables, with this one at its nodes."""
        x = np.zeros((len(self.nodes), variables), order="F")
        x[:, self.grid.variable] = self.grid.origin + self.grid.span * self.nodes
        return x

    def at(self, values: Floats, x: Floats) -> Floats:
        """Functions by the rows of ``x``, from their values at the nodes."""
        u = (x[:, self.grid.variable] - self.grid.origin) / self.grid.span
        return interpolate(locate(u, self.nodes), np.ascontiguousarray(values))

    def margins(self, values: Floats) -> Floats:
        """What must not be negative, for values at the nodes in the last axis."""
        rises, widths = np.diff(values[..., : len(self.nodes)]), np.diff(self.nodes)
        if not self.bend:
            return self.trend * rises
        bends = np.diff(rises / widths) * np.minimum(widths[1:], widths[:-1])
        # The slope nearest to the wrong sign is then at one end.
        end = rises[..., [0] if self.trend == self.bend else [-1]][
            ..., : abs(self.trend)
        ]
        return np.concatenate([self.bend * bends, self.trend * end], axis=-1)

    def holds(self, values: Floats) -> bool:
        return bool(self.margins(values).min() >= -ROUNDING * np.ptp(values))

    def cleaned(self, values: Floats) -> Floats:
        """Values that meet it but for rounding, as ones that meet it."""
        widths, own = np.diff(self.nodes), values[: len(self.nodes)]
        slopes = np.diff(own) / widths
        if self.bend:
            slopes = isotonic_regression(
                slopes, weights=widths, increasing=self.bend > 0
            ).x
        slopes = np.where(self.trend * slopes < 0, 0.0, slopes)
        found = own[0] + np.append(0.0, np.cumsum(slopes * widths))
        return self._with_gaps(found, values[len(own) : -2])

    def nearest(self, limit: Floats, estimate: Floats, side: int) -> Floats:
        """The curve nearest to a band's limit that meets it, on that side."""
        scale = self._freedom(len(limit))
        rows = np.vstack([self.margins(np.diag(scale)).T, side * np.diag(scale)])
        shortfalls = np.append(-self.margins(limit), side * (estimate - limit))
        moved = limit + scale * least_move(rows, shortfalls)[0]
        return self.cleaned(moved)[: len(limit)]

    def steps(self) -> NodeTable:
        """A random walk from node to node, with which any curve can meet it."""
        count = len(self.nodes)
        values = np.triu(np.ones((count - 1, count)), 1)
        values -= values.mean(axis=1, keepdims=True)
        values *= self._freedom(count - 1)[:, None] / np.sqrt(np.sum(values**2) / count)
        # The outer two must then leave the rows' own nodes alone.
        values[[0, -1]] -= values[[0, -1], 1:2]
        fills = locate(self.grid.nodes[count:-2].copy(), self.nodes)
        table = self._with_gaps(values, interpolate(fills, values))
        return NodeTable(self.grid, "rough", table, values[:, 1:-1].var(axis=1))

    def _freedom(self, count: int) -> Floats:
        return np.pad(np.ones(count - 2), 1, constant_values=OUTER_FREEDOM)

    def _with_gaps(self, own: Floats, in_gaps: Floats) -> Floats:
        if not self.grid.gap_nodes:
            return own
        return np.concatenate([own, in_gaps, own[..., -2:]], axis=-1)
