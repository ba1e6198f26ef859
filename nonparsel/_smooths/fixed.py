"""R's ``ns`` and ``bs``, and mgcv's unpenalised bases, each as sums of B-splines.

Only their span matters, so the functions are made orthonormal over the rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse.linalg import eigsh

from .._formula import Variable
from .._formula.copula.imputation import GapLaws
from .._runtime.arrays import Floats
from .._runtime.stored import stored
from ..exceptions import DataError
from .margins import NEGLIGIBLE, signed
from .tables import Features, NodeTable


@stored("COSSOSplines")
@dataclass(frozen=True, eq=False)
class Splines(Features):
    """``coefficients`` is B-splines by functions, on ``knots`` from 0 to 1.

    Beyond those, a natural spline is straight, and any other keeps its last polynomial.
    A row whose variable ``flag`` marks a gap is placed by its fill among the first
    column of ``in_gaps``. The other columns have the functions' means there.
    """

    origin: float
    span: float
    knots: Floats
    coefficients: Floats
    is_natural: bool
    flag: int | None = None
    in_gaps: Floats | None = None

    def positions(self, x: Floats) -> Floats:
        own = x[:, self.variable]
        found = self.of_values(own)
        if self.in_gaps is not None:
            gaps, (fills, *means) = x[:, self.flag] > 0, self.in_gaps.T
            found[gaps] = np.transpose([np.interp(own[gaps], fills, m) for m in means])
        return found

    def of_values(self, values: Floats) -> Floats:
        degree = len(self.knots) - len(self.coefficients) - 1
        spline = BSpline(self.knots, self.coefficients, degree)
        u = (values - self.origin) / self.span
        if not self.is_natural:
            return np.asarray(spline(u))
        inside = u.clip(0, 1)
        return np.asarray(spline(inside) + (u - inside)[:, None] * spline(inside, 1))


def fixed_table(
    j: int, variable: Variable, x: Floats, centred: bool, laws: GapLaws | None
) -> NodeTable:
    """Unless ``centred`` over ``x``, the functions start from zero, as R's do."""
    basis = variable.basis
    assert basis is not None and basis.ends is not None
    (low, high), x = basis.ends, np.sort(x)
    inner = (np.array(basis.knots) - low) / (high - low)
    knots = np.pad(inner, basis.degree + 1, constant_values=(0, 1))
    if basis.kind == "tp":
        functions = _thin_plate(knots, basis.df + 1)
    elif basis.kind == "bs":
        functions = np.eye(basis.df + 1)[:, 1:]
    else:
        functions = _natural(knots)[:, 1:]
    splines = Splines(j, low, high - low, knots, functions, basis.kind != "bs")
    values = splines.of_values(x)
    # B-splines sum to one, so a constant comes off their coefficients.
    level = values.mean(axis=0) if centred else functions[0]
    scales = np.abs(functions - level).max(axis=0)
    triangle = np.linalg.qr((values - level) / scales, "r")
    _, sizes, turn = np.linalg.svd(triangle / np.sqrt(len(x)))
    if sizes[-1] ** 2 <= NEGLIGIBLE * sizes[0] ** 2:
        raise DataError(
            f"Too few values of {variable.name} lie between the knots of "
            f"{variable.as_curve} to fit it. Use fewer knots."
        )
    functions = (functions - level) / scales @ (turn.T / sizes @ turn)
    splines = replace(splines, coefficients=functions)
    if laws is not None:
        means = laws.chances @ splines.of_values(laws.values)
        in_gaps = np.column_stack([laws.fills, means])
        splines = replace(splines, flag=laws.flag, in_gaps=in_gaps)
    shares = np.full(basis.df, 1 / basis.df)
    return NodeTable(splines, "fixed", np.diag(np.sqrt(shares)), shares)


def _natural(knots: Floats) -> Floats:
    """The cubic splines with no curvature at either end. They still sum to one."""
    every = np.eye(len(knots) - 4)
    bends, functions = BSpline(knots, every, 3)([0.0, 1.0], 2), every[:, 1:-1].copy()
    functions[[0, -1]] = -np.linalg.solve(bends[:, [0, -1]], bends[:, 1:-1])
    return functions


def _thin_plate(knots: Floats, k: int) -> Floats:
    """The thin-plate regression spline of Wood (2003), without its constant.

    Its bends are sums of |u - knot|^3, with weights that lie among the k leading
    eigenvectors of that kernel and are orthogonal to every line.
    """
    u = knots[3:-3]
    gaps = u[:, None] - u
    cubes = np.abs(gaps) ** 3
    weights = np.eye(k)
    if k < len(u):
        weights = signed(eigsh(cubes, k, v0=np.sqrt(np.arange(1.0, len(u) + 1)))[1])
    lines = np.column_stack([np.ones(len(u)), u])
    weights = weights @ np.linalg.qr(weights.T @ lines, "complete").Q[:, 2:]
    # De Boor and Fix: a B-spline's coefficient from two derivatives at its middle knot.
    value, slope, bend = (
        np.pad(kernel @ weights, [(1, 1), (0, 0)], "edge")
        for kernel in (cubes, 3 * gaps * np.abs(gaps), 6 * np.abs(gaps))
    )
    middle = knots[2:-2, None]
    before, after = knots[1:-3, None] - middle, knots[3:-1, None] - middle
    bends = value + (before + after) / 3 * slope + before * after / 6 * bend
    return np.hstack([middle + (before + after) / 3, bends])
