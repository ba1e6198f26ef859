"""One variable's functions, held as their values at nodes and straight between.

All of a variable's tables share its nodes, whatever scale they are smooth on, so the
rows are located only once. As in a `Margin`, every coefficient has the same prior
variance, and the functions' sizes say how smooth a curve is expected to be.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .._core.eigen import eigh
from .._core.tables import interpolate, locate, node_sums
from .._formula.copula.imputation import GapLaws
from .._runtime.arrays import Floats
from .._runtime.parallel import blocks
from .._runtime.stored import stored
from .margins import CLOSEST_KNOTS, NEGLIGIBLE, REACH, factor_margin, signed
from .scales import CLOSEST, Scales, is_much_tied, scales_of

# A smooth curve's slope is expected to vary this many times as much as its first bend.
# The kernel of Lin and Zhang has 6.5, but here a line also has a block of its own.
SLOPE = 5.0
# Nodes to each function of a size that the user fixed, and around a period.
NODES_A_FUNCTION, PERIOD_NODES = 3, 288
# Two scales that differ by less than this anywhere give the same curves.
ALIKE = 0.1
# A logarithm's pole lies beyond the end by the span of this share of the distinct
# values. That is about where zero is, for a lognormal or a uniform variable.
POLE = 0.02
# This only trades memory for speed.
FEATURE_ROWS = 4096


@stored("COSSOGrid")
@dataclass(frozen=True, eq=False)
class Grid:
    """A variable's nodes, as shares of ``span`` from ``origin``.

    Past the last, ``beyond`` says whether functions are "flat", go on "straight", or
    are "periodic".

    A row whose variable ``flag`` marks a gap is placed by its fill among ``gap_nodes``
    more. The last two of the variable's own come again after those, to end the table.
    """

    variable: int
    origin: float
    span: float
    nodes: Floats
    beyond: str
    flag: int | None = None
    gap_nodes: int = 0

    @cached_property
    def key(self) -> tuple[object, ...]:
        """The same for grids that place the fitted rows alike."""
        return self.variable, self.origin, self.span, self.nodes.tobytes()

    def positions(self, x: Floats) -> Floats:
        """Of the rows of ``x``, which has all of the variables."""
        u = x[:, self.variable] - self.origin
        u /= self.span
        if self.flag is None:
            return self._among(u, self.nodes)
        own = len(self.nodes) - self.gap_nodes - 2
        gaps, fills = np.flatnonzero(x[:, self.flag] > 0), self.nodes[own:-2]
        filled = own + locate(u[gaps].clip(fills[0], fills[-1]), fills)
        found = self._among(u, self.nodes[:own])
        found[found > own - 2] += self.gap_nodes + 2
        found[gaps] = filled
        return found

    def at(self, positions: Floats, values: Floats) -> Floats:
        """Functions by rows, from their values at the nodes."""
        return interpolate(positions, values)

    def evaluate(self, x: Floats, values: Floats) -> Floats:
        return self.at(self.positions(x), values)

    def _among(self, u: Floats, nodes: Floats) -> Floats:
        if self.beyond == "periodic":
            u %= 1.0
        elif self.beyond == "flat":
            np.clip(u, nodes[0], nodes[-1], out=u)
        return locate(u, nodes)


@dataclass(frozen=True, eq=False)
class Features(ABC):
    """In place of a grid, where straight pieces will not do: some exact functions.

    A table's values are then their coefficients, and a row's position is all of them.
    """

    variable: int

    @abstractmethod
    def positions(self, x: Floats) -> Floats:
        """Rows by features."""

    def at(self, positions: Floats, values: Floats) -> Floats:
        return values @ positions.T

    def evaluate(self, x: Floats, values: Floats) -> Floats:
        found = np.empty((len(values), len(x)))
        for rows in blocks(len(x), FEATURE_ROWS):
            found[:, rows] = self.at(self.positions(x[rows]), values)
        return found


@stored("COSSOTable")
@dataclass(frozen=True, eq=False)
class NodeTable:
    """``values`` is functions by nodes. ``variances`` are their mean squares.

    ``shape`` is "factor", "line", "periodic", "ends", "rough", or the scale of a smooth
    curve. Over `Features` it is "fixed" or "surface".
    """

    grid: Grid | Features
    shape: str
    values: Floats
    variances: Floats

    @property
    def variable(self) -> int:
        return self.grid.variable

    @property
    def is_smooth(self) -> bool:
        return self.shape not in ("factor", "line", "fixed")

    def __call__(self, x: Floats) -> Floats:
        return self.grid.evaluate(x, self.values).T

    def times(self, x: Floats, coefficients: Floats) -> Floats:
        """``self(x) @ coefficients``, for a matrix of them."""
        return self.grid.evaluate(x, coefficients.T @ self.values).T


def factor_table(
    variable: int, x: Floats, levels: int, centred: bool, counts: Floats | None = None
) -> NodeTable:
    """Each value of ``x`` may stand for some ``counts`` of rows."""
    margin = factor_margin(variable, x, levels, centred, counts)
    nodes = np.arange(levels + 1.0)
    values = np.ascontiguousarray(margin.coefficients[: levels + 1].T)
    grid = Grid(variable, 0.0, 1.0, nodes, "flat")
    return NodeTable(grid, "factor", values, margin.variances)


def line_table(variable: int, x: Floats, centred: bool) -> NodeTable:
    mean, varies = float(x.mean()), bool(np.ptp(x) > 0)
    span = float(x.std()) if varies else abs(mean) or 1.0
    values = np.array([[0.0, varies]]) + (0.0 if centred else mean / span)
    grid = Grid(variable, mean, span, np.array([0.0, 1.0]), "straight")
    return NodeTable(grid, "line", values, np.array([float(varies or not centred)]))


class CurveTables:
    """Makes the tables of a variable inside ``s()``, from a sample of its values.

    In a gap, each function is its mean under the ``laws``.
    """

    def __init__(
        self,
        variable: int,
        x: Floats,
        period: tuple[float, float] | None,
        k: int | None,
        laws: GapLaws | None = None,
    ) -> None:
        origin, end = period or (float(x.min()), float(x.max()))
        span, fewest = (end - origin) or 1.0, NODES_A_FUNCTION * (k or 0)
        u = (x - origin) / span
        self.sample = np.sort(u % 1.0 if period else u)
        self.distinct = 1 + np.count_nonzero(np.diff(self.sample) > CLOSEST)
        self.scales: Scales | None = None
        if period:
            nodes = np.linspace(0, 1, max(PERIOD_NODES, fewest) + 1)
        elif self.distinct > 2:
            self.scales = scales_of(self.sample, fewest)
            nodes = np.concatenate([[-REACH], self.scales.nodes, [1 + REACH]])
        else:
            nodes = np.array([-REACH, 0, 1, 1 + REACH])
        self.grid = Grid(
            variable, origin, span, nodes, "periodic" if period else "flat"
        )
        self.nodes, self._in_gaps = nodes, np.empty((len(nodes), 0))
        if laws is not None:
            fills = (laws.fills - origin) / span
            apart = np.diff(fills, prepend=-np.inf) > CLOSEST_KNOTS
            at = self.grid.positions(np.tile(laws.values, (variable + 1, 1)).T)
            each = [node_sums(at, len(nodes), own) for own in laws.chances[apart]]
            self._in_gaps = np.column_stack(each)
            nodes = np.concatenate([nodes, fills[apart], nodes[-2:]])
            self.grid = dataclasses.replace(
                self.grid, nodes=nodes, flag=laws.flag, gap_nodes=len(each)
            )

    @cached_property
    def shapes(self) -> tuple[str, ...]:
        """Those that differ for this variable, the plainest first."""
        if self.grid.beyond == "periodic":
            return ("periodic",)
        if self.scales is None:
            return ("line",)
        is_skewed = np.abs(self.scales.range - self.scales.quantiles).max() >= ALIKE
        ends, quantiles = (
            ("ends",) * bool(self._tied_ends),
            ("quantiles",) * int(is_skewed),
        )
        return "line", *ends, "range", *quantiles, "rough"

    def nearest(self, shape: str) -> str:
        """What stands for this shape where the variable does not have it."""
        if shape in self.shapes:
            return shape
        return "range" if "range" in self.shapes else self.shapes[0]

    def table(self, shape: str, size: int) -> NodeTable:
        """Centred, turned to be uncorrelated, and with variances that sum to one."""
        values = self._functions(shape, size)
        values = values - (values @ self._shares)[:, None]
        variances, vectors = eigh(values * self._shares @ values.T)
        count = np.count_nonzero(variances > NEGLIGIBLE * variances[-1])
        count = min(count, self.distinct - 1)
        if not count:
            return self._tabled("line", np.zeros_like(values[:1]), np.zeros(1))
        variances, vectors = (
            variances[::-1][:count],
            signed(vectors[:, ::-1][:, :count]),
        )
        total = variances.sum()
        return self._tabled(shape, vectors.T @ values / total**0.5, variances / total)

    def logarithm(self) -> NodeTable:
        """Of the distance from the end at which a skewed variable is crowded."""
        end = float(np.median(self.sample) > 0.5)
        nodes, rows = (np.abs(u.clip(0, 1) - end) for u in (self.nodes, self.sample))
        values = np.log(nodes + np.quantile(np.unique(rows), POLE))
        values -= values @ self._shares
        values /= np.sqrt(values**2 @ self._shares)
        return self._tabled("line", values[None], np.ones(1))

    def is_straight(self, values: Floats, share: float) -> bool:
        """Whether a line explains this share of a centred function's variance."""
        slope = self._slopes(values := values[: len(self.nodes)])
        return bool(slope**2 * self.sample.var() > share * values**2 @ self._shares)

    def extended(self, table: NodeTable, grid: Grid) -> NodeTable:
        """The table with each function going on at its least-squares slope."""
        values = table.values[:, : len(self.nodes)].copy()
        step = REACH * self._slopes(values)
        values[:, 0], values[:, -1] = values[:, 1] - step, values[:, -2] + step
        table = self._tabled(table.shape, values, table.variances)
        return dataclasses.replace(table, grid=grid)

    def _tabled(self, shape: str, values: Floats, variances: Floats) -> NodeTable:
        if self.grid.gap_nodes:
            values = np.hstack([values, values @ self._in_gaps, values[:, -2:]])
        return NodeTable(self.grid, shape, values, variances)

    @cached_property
    def _tied_ends(self) -> list[float]:
        """Such a value often means something else than the next, as 0 does "none"."""
        counts = {
            end: np.sum(np.abs(self.sample - end) <= CLOSEST) for end in (0.0, 1.0)
        }
        return [
            end for end, n in counts.items() if is_much_tied(int(n), len(self.sample))
        ]

    @cached_property
    def _shares(self) -> Floats:
        """Of the rows, at each node."""
        count, nodes = len(self.sample), self.nodes
        return node_sums(locate(self.sample, nodes), len(nodes), np.ones(count)) / count

    def _slopes(self, values: Floats) -> Floats:
        centred = self.nodes - self.sample.mean()
        return values @ (centred * self._shares) / (centred**2 @ self._shares)

    def _functions(self, shape: str, size: int) -> Floats:
        nodes = self.nodes
        if shape == "periodic":
            waves = np.arange(1, (size + 1) // 2 + 1)[:, None]
            angles = 2 * np.pi * waves * nodes
            return np.vstack([np.sin(angles) / waves**2, np.cos(angles) / waves**2])
        if shape == "line" or self.scales is None:
            return nodes[None]
        if shape == "ends":  # Each falls to nothing at the next value that was seen.
            ends = np.array(self._tied_ends)[:, None]
            gaps = np.abs(self.sample - ends)
            nearest = np.where(gaps > CLOSEST, gaps, 1.0).min(axis=1, keepdims=True)
            return np.maximum(1 - np.abs(nodes.clip(0, 1) - ends) / nearest, 0.0)
        if shape == "rough":  # The spectrum of a random walk, which allows steps.
            waves = np.arange(1, size + 1)[:, None]
            return np.cos(np.pi * waves * np.pad(self.scales.ranks, 1, "edge")) / waves
        scale, modes = getattr(self.scales, shape), _spline_modes(size)
        # A scale goes on at its last slope, but for no more than the reach.
        slopes = np.minimum(np.diff(scale) / np.diff(self.scales.nodes), 1)
        scale = np.concatenate([[-REACH * slopes[0]], scale, [1 + REACH * slopes[-1]]])
        return interpolate(scale * (modes.shape[1] - 1), modes)


@cache
def _spline_modes(size: int) -> Floats:
    """A line, and the eigenfunctions of the cubic spline's penalty, on a fine grid.

    They are the vibrations of a free beam, here in the form that cannot overflow.
    """
    u = np.linspace(0, 1, max(2048, 32 * size) + 1)
    k = np.arange(1, size)[:, None]
    angles = (k + 0.5) * np.pi
    ends = np.exp(-angles * u) - (-1.0) ** k * np.exp(-angles * (1 - u))
    bends = (np.cos(angles * u) - np.sin(angles * u) + ends) * (1.5 / (k + 0.5)) ** 2
    return np.vstack([SLOPE * np.sqrt(12) * (u - 0.5), bends])
