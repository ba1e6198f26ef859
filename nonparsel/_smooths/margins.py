"""One variable's functions, scaled so that their norm is that of their coefficients.

A smooth margin holds the leading eigenfunctions of the kernel of the second-order
Sobolev space, whose squared norm on [0, 1] is (integral of f')^2 + integral of f''^2.
They are taken under the data's own distribution, as cubic splines on quantile knots.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.splines import bsplines, combine
from .._rows import subsample
from .._runtime.arrays import Floats
from .._runtime.stored import stored

# Eigenfunctions are found on at most this many order statistics.
SAMPLE = 1000
# A curve goes on straight for this share of its range, and is flat after that.
REACH = 0.1
# Knots beyond the number of eigenfunctions, so that the last of these is still true.
SPARE_KNOTS = 12
# A cubic spline follows a sine to about a percent with so many knots in each period.
KNOTS_A_WAVE = 6
# Knots nearer than this share of the range would make the splines singular.
CLOSEST_KNOTS = 1e-7
# An eigenvalue below this share of the largest is rounding error.
NEGLIGIBLE = 1e-14


@stored("COSSOMargin")
@dataclass(frozen=True, eq=False)
class Margin:
    """Functions of one variable: a local basis times ``coefficients``.

    ``variances`` are the functions' mean squares over the data, largest first.
    """

    variable: int
    kind: str  # "smooth", "periodic", "linear" or "factor"
    origin: float
    span: float
    knots: Floats
    coefficients: Floats
    variances: Floats
    reach: float = REACH

    @property
    def is_smooth(self) -> bool:
        return self.kind in ("smooth", "periodic")

    def local(self, x: Floats) -> tuple[NDArray[np.intc], Floats]:
        """The local basis at the rows of ``x``, which has all of the variables."""
        u = (x[:, self.variable] - self.origin) / self.span
        if self.kind == "periodic":
            return bsplines(u % 1.0, self.knots)
        if self.kind == "smooth":
            return bsplines(np.clip(u, -self.reach, 1 + self.reach, out=u), self.knots)
        values = np.zeros((len(u), 4))
        values[:, 0] = 1.0
        if self.kind == "factor":
            return u.astype(np.intc), values
        values[:, 1] = u
        return np.zeros(len(u), dtype=np.intc), values

    def __call__(self, x: Floats) -> Floats:
        return combine(*self.local(x), self.coefficients)

    def times(self, x: Floats, coefficients: Floats) -> Floats:
        """``self(x) @ coefficients``, for a matrix of them."""
        return combine(*self.local(x), self.coefficients @ coefficients)


def smooth_margin(variable: int, x: Floats, size: int) -> Margin:
    ordered = np.sort(x)
    origin, span = ordered[0], (ordered[-1] - ordered[0]) or 1.0
    distinct = ordered[np.concatenate(([True], ordered[1:] > ordered[:-1]))]
    breaks = (
        subsample(distinct, size + max(SPARE_KNOTS, size // 3), "ends") - origin
    ) / span
    inner = breaks[1:-1]
    inner = inner[(np.diff(breaks)[:-1] > CLOSEST_KNOTS) & (inner < 1 - CLOSEST_KNOTS)]
    knots = np.concatenate((np.zeros(4), inner, np.ones(4)))
    sample = (subsample(ordered, SAMPLE, "ends") - origin) / span
    leading, variances = _principal(sample, knots, _sobolev_basis(knots), size)
    return Margin(variable, "smooth", origin, span, knots, leading, variances)


def periodic_margin(
    variable: int, x: Floats, size: int, period: tuple[float, float]
) -> Margin:
    """Here the eigenfunctions on the circle are sines and cosines."""
    origin, span = period[0], period[1] - period[0]
    harmonics = 2 * np.pi * np.arange(1, size // 2 + 3)
    intervals = KNOTS_A_WAVE * len(harmonics)
    knots = np.arange(-3, intervals + 4) / intervals
    angles = np.outer(knots[2:-2], harmonics)
    waves = (
        np.hstack([np.sin(angles), np.cos(angles)])
        * np.sqrt(2)
        / np.tile(harmonics, 2) ** 2
    )
    sample = subsample(np.sort((x - origin) / span % 1.0), SAMPLE, "ends")
    leading, variances = _principal(sample, knots, waves, size)
    return Margin(variable, "periodic", origin, span, knots, leading, variances)


def linear_margin(variable: int, x: Floats, centred: bool) -> Margin:
    """The norm of a line is its standard deviation, which makes COSSO the lasso."""
    mean, varies = float(x.mean()), np.ptp(x) > 0
    span = float(x.std()) if varies else abs(mean) or 1.0
    coefficients = np.array([[0.0 if centred else mean / span], [varies], [0], [0]])
    variances = np.array([float(varies or not centred)])
    return Margin(variable, "linear", mean, span, np.empty(0), coefficients, variances)


def factor_margin(
    variable: int, x: Floats, levels: int, centred: bool, counts: Floats | None = None
) -> Margin:
    """Every level has the same prior variance, and the variances sum to one."""
    shares = np.bincount(x.astype(np.intp), counts, levels)
    shares = shares / shares.sum()
    effects, variances = np.eye(levels), shares
    if centred and levels == 1:
        effects, variances = np.zeros((1, 1)), np.zeros(1)
    elif centred:
        variances, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
        variances, vectors = variances[:0:-1], signed(vectors[:, :0:-1])
        effects = (vectors - shares @ vectors) / np.sqrt(variances.sum())
        variances = variances / variances.sum()
    coefficients = np.vstack([effects, np.zeros((3, effects.shape[1]))])
    coefficients = np.ascontiguousarray(coefficients)
    return Margin(variable, "factor", 0.0, 1.0, np.empty(0), coefficients, variances)


def signed(vectors: Floats) -> Floats:
    """Fix the eigenvectors' signs, so that a seed gives the same random functions."""
    return vectors * np.sign(np.sqrt(np.arange(2, len(vectors) + 2)) @ vectors)


def _sobolev_basis(knots: Floats) -> Floats:
    """B-spline coefficients of an orthonormal basis of splines with integral 0.

    It is built by integrating second derivatives twice. Inverting the usual penalty
    matrix would lose all precision where the knots crowd together.
    """
    gaps = np.diff(knots[3:-3])
    mass = np.diag(np.append(gaps, 0) + np.append(0, gaps)) / 3 + np.diag(gaps, -1) / 6
    curvatures = np.linalg.inv(np.linalg.cholesky(mass)).T
    slopes = _integrate(curvatures, (knots[4:-2] - knots[2:-4]) / 2)
    steps = (knots[4:-1] - knots[1:-4]) / 3
    curves = _integrate(slopes, steps)
    line = _integrate(np.ones((len(steps), 1)), steps)
    basis = np.hstack([line, curves - line * curves[-1]])
    return basis - (knots[4:] - knots[:-4]) / 4 @ basis


def _integrate(coefficients: Floats, steps: Floats) -> Floats:
    integral = np.zeros((len(coefficients) + 1, coefficients.shape[1]))
    np.cumsum(coefficients * steps[:, None], axis=0, out=integral[1:])
    return integral


def _principal(
    sample: Floats, knots: Floats, basis: Floats, size: int
) -> tuple[Floats, Floats]:
    """The ``size`` directions of an orthonormal basis that vary most over the sample.

    They are turned so that their mean squares, which rank products, decrease.
    """
    if sample[0] == sample[-1]:
        return np.zeros((len(basis), 1)), np.zeros(1)
    values = combine(*bsplines(sample, knots), basis)
    centred = values - values.mean(axis=0)
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    count = min(size, int(np.sum(variances > NEGLIGIBLE * variances[-1])))
    values = values @ vectors[:, -count:]
    squares, turn = np.linalg.eigh(values.T @ values / len(sample))
    leading = basis @ signed(vectors[:, -count:] @ turn[:, ::-1])
    return leading, np.maximum(squares[::-1], 0.0)
