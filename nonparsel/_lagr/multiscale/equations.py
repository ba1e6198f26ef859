"""Weighted least squares for surfaces: its sums, and its solution under a prior.

A surface is a row of numbers, one for each function of the basis, with the constant
first. The unknowns are those rows laid end to end.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.ridge import solve_ridge
from ..._penalized import Blocks
from ..._penalized.covariance import Precision
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks
from ..._smooths.isotropic import BLOCK_SITES

# A constant's prior variance over its sampling variance, which all but frees it.
UNPENALISED = 1e10
# A function that would spend less than this many degrees of freedom is left out.
NEGLIGIBLE = 3e-3


class Linearised(NamedTuple):
    """A least-squares problem, whose dispersion is known to lie within two bounds.

    Dependent rows have a ``precision``, which holds the weights too. A bootstrap's draw
    gives their units ``multiples``.
    """

    x: Floats
    y: Floats
    weights: Floats
    dispersion: tuple[float, float]
    precision: Precision | None = None
    multiples: Floats | None = None


class Prior(NamedTuple):
    """Which coefficients are ``present``, and each one's variance at each scale."""

    present: Bools
    variances: Floats

    @property
    def varying(self) -> Bools:
        return np.asarray(self.variances.any(axis=1))

    def constant(self, chosen: Bools) -> Prior:
        """With the chosen coefficients held constant."""
        return self._replace(variances=self.variances * ~chosen[:, None])


@dataclass(frozen=True, eq=False)
class Sites:
    """The basis at the distinct locations. Row i of the data is at ``places[i]``."""

    functions: Floats
    places: Ints
    spectra: Floats

    def values(self, surfaces: Floats) -> Floats:
        """Rows by coefficients."""
        return (surfaces @ self.functions).T[self.places]

    def totals(self, values: Floats) -> Floats:
        """Over each site's rows."""
        return np.asarray(np.bincount(self.places, values), dtype=float)

    def equations(
        self,
        working: Linearised,
        ranks: Ints,
        like: tuple[Equations, int] | None = None,
    ) -> Equations:
        """The sums, with the first ``ranks[j]`` functions to vary coefficient j.

        ``like`` has those of a problem that differs only in y and in the given column.
        """
        layout, (x, y, weights) = Blocks(ranks + 1), working[:3]
        level = float(np.average(y, weights=weights)) if np.all(x[:, 0] == 1) else 0.0
        y = y - level
        if working.precision is not None:
            return self._generalised(working._replace(y=y), layout, level)
        gram, xwy = np.empty((layout.width, layout.width)), np.empty(layout.width)
        if like:
            gram[:] = like[0].gram
        for i, rows in enumerate(layout.sizes):
            xwy[layout[i]] = self.functions[:rows] @ self.totals(x[:, i] * weights * y)
            for j, columns in enumerate(layout.sizes[: i + 1]):
                if like is None or like[1] in (i, j):
                    totals = self.totals(x[:, i] * weights * x[:, j])
                    block = self._products(rows, columns, totals)
                    gram[layout[i], layout[j]] = block
                    gram[layout[j], layout[i]] = block.T
        squares = float(weights @ y**2)
        return Equations(
            layout, gram, xwy, squares, len(y), working.dispersion, self.spectra, level
        )

    def columns(self, x: Floats, owners: Ints, functions: Ints, rows: Ints) -> Floats:
        """Unknowns by rows: each one's covariate times its function."""
        return self.functions[functions[:, None], self.places[rows]] * x[rows].T[owners]

    def _generalised(
        self, working: Linearised, layout: Blocks, level: float
    ) -> Equations:
        precision = working.precision
        assert precision is not None
        owners = layout.spread(np.arange(len(layout)))
        functions = np.arange(layout.width) - layout.starts[owners]

        def source(rows: Ints) -> Floats:
            columns = self.columns(working.x, owners, functions, rows)
            return np.vstack([columns, working.y[rows]])

        if working.multiples is None:
            sums = precision.absorbed(*precision.whitening.products(source))
        else:
            sums = precision.weighted_sums(source, working.multiples[None])[0]
        gram, xwy, rows = sums[:-1, :-1].copy(), sums[-1, :-1], len(working.y)
        return Equations(
            layout,
            gram,
            xwy,
            sums[-1, -1],
            rows,
            working.dispersion,
            self.spectra,
            level,
        )

    def _products(self, rows: int, columns: int, weights: Floats) -> Floats:
        if rows < columns:
            return self._products(columns, rows, weights).T
        sums = np.zeros((rows, columns))
        for part in blocks(len(weights), BLOCK_SITES):
            some = self.functions[:, part]
            sums += some[:rows] @ (some[:columns] * weights[part]).T
        return sums


@dataclass(frozen=True, eq=False)
class Equations:
    """X'WX, X'Wy and y'Wy. Coefficient j has the unknowns ``layout[j]``.

    To keep their digits, an intercept's ``level`` has been taken from y.
    """

    layout: Blocks
    gram: Floats
    xwy: Floats
    squares: float
    rows: int
    dispersion: tuple[float, float]
    spectra: Floats
    level: float

    @property
    def ranks(self) -> Ints:
        return self.layout.sizes - 1

    @cached_property
    def owners(self) -> Ints:
        """Each unknown's coefficient."""
        return self.layout.spread(np.arange(len(self.layout)))

    @cached_property
    def functions(self) -> Ints:
        """Each unknown's function; 0 is the constant."""
        return np.arange(self.layout.width) - self.layout.starts[self.owners]

    def solve(self, prior: Prior) -> SurfacePosterior:
        diagonal = self.gram.diagonal()
        sizes = diagonal[self.layout.starts[:-1]]
        free = UNPENALISED * prior.present / np.where(sizes > 0, sizes, np.inf)
        variances = np.column_stack([free, prior.variances @ self.spectra])
        variances = variances[self.owners, self.functions]
        active = np.flatnonzero(variances * diagonal > NEGLIGIBLE)
        scale = np.sqrt(variances[active])
        gram = self.gram.take(active, axis=0).take(active, axis=1)
        u, logdet, factor, shrinkage = solve_ridge(gram, self.xwy[active], scale, True)
        beta, edf = np.zeros((2, self.layout.width))
        beta[active], edf[active] = scale * u, 1 - shrinkage
        rows = max(self.rows - round(edf[self.functions == 0].sum()), 1)
        deviance = max(self.squares - float(self.xwy @ beta), 0.0)
        low, high = self.dispersion
        dispersion = min(max(deviance / rows, low, 1e-200), high)
        twice = deviance / dispersion + rows * math.log(dispersion) + logdet
        return SurfacePosterior(
            self, prior, beta, edf, active, scale, factor, dispersion, -twice / 2
        )


class SurfacePosterior(NamedTuple):
    """The posterior of the unknowns, and the restricted log-likelihood of the prior.

    The ``active`` ones, each over its prior standard deviation ``scale``, have the
    covariance ``dispersion * factor.T @ factor``. The others are zero.
    """

    equations: Equations
    prior: Prior
    beta: Floats
    edf: Floats
    active: Ints
    scale: Floats
    factor: Floats
    dispersion: float
    likelihood: float

    def surfaces(self) -> Floats:
        """Coefficients by functions."""
        surfaces = self.arranged(self.beta[self.active])
        surfaces[0, 0] += self.equations.level
        return surfaces

    def arranged(self, values: Floats) -> Floats:
        """A value for each active unknown, as coefficients by functions."""
        equations, active = self.equations, self.active
        table = np.zeros((len(equations.layout), 1 + equations.spectra.shape[1]))
        table[equations.owners[active], equations.functions[active]] = values
        return table

    def columns(self, x: Floats, sites: Sites, rows: Ints) -> Floats:
        """The active unknowns' columns at some rows, times their prior deviations."""
        owners, functions = self.equations.owners, self.equations.functions
        columns = sites.columns(x, owners[self.active], functions[self.active], rows)
        return columns * self.scale[:, None]

    def wald(self, chosen: Bools) -> tuple[float, float]:
        """Wald's statistic for these unknowns, and the log of their Bayes factor."""
        own = chosen[self.active]
        covariance = self.factor[:, own].T @ self.factor[:, own]
        u = self.beta[self.active[own]] / self.scale[own]
        statistic = float(u @ np.linalg.solve(covariance, u)) / self.dispersion
        return statistic, (statistic + np.linalg.slogdet(covariance)[1]) / 2

    def errors(self, j: int, sites: Sites) -> Floats:
        """The posterior standard deviation of surface j at each row."""
        own = self.equations.owners[self.active] == j
        root = np.linalg.qr(self.factor[:, own] * self.scale[own], mode="r")
        used = self.equations.functions[self.active[own]]
        squares = [
            ((root @ sites.functions[used, part]) ** 2).sum(axis=0)
            for part in blocks(sites.functions.shape[1], BLOCK_SITES)
        ]
        return np.sqrt(self.dispersion * np.concatenate(squares))[sites.places]
