"""An average slope that rests on an end of its variable, which smoothing flattens.

It gets a warning, and its interval allows for what the residuals still show there.
"""

from collections.abc import Iterable

import numpy as np

from ..._families import Response
from ..._formula import Design
from ..._inference import Draws
from ..._inference.comparisons import Comparison
from ..._rows import subsample
from ..._runtime.arrays import Floats
from ..._runtime.caller import warn
from ..._smooths.tables import POLE
from ...exceptions import DataWarning

# An end is this share of the rows, and so many rows stand for all of them.
END, ROWS = 0.1, 300
# It is steep if it has this share of the slopes' total size.
STEEP_END = 0.2
# An end that is spread over more than this share of the range is well resolved.
CROWDED = 0.15
# The fitted curve is read at so many points, which lie closest near the end.
CURVE_POINTS = 200
# Regressors that differ by under this share are one, as a line and a straight fit are.
COLLINEAR = 1e-6


def steep_end(
    design: Design,
    draws: Draws,
    slopes: Comparison,
    rates: Floats,
    smoothed: Iterable[int],
) -> tuple[int, float] | None:
    """A ``smoothed`` variable and its value at a steep end, with a warning."""
    for j in smoothed:
        x = slopes.x[:, 0, j]
        rows = np.flatnonzero(rates[:, j])
        rows = subsample(rows[np.argsort(x[rows], kind="stable")], ROWS)
        if (count := int(END * len(rows))) < 2:
            continue
        linear = slopes._replace(
            x=slopes.x[rows],
            offset=slopes.offset[rows],
            weights=slopes.weights[rows],
            of_mean=False,
        )
        sizes = np.abs(
            draws.comparison_band(linear, 0.05, False).estimate / rates[rows, j]
        )
        for end, word in ((slice(count), "smallest"), (slice(-count, None), "largest")):
            is_crowded = np.ptp(x[rows][end]) < CROWDED * np.ptp(design.x[:, j])
            if is_crowded and sizes[end].sum() > STEEP_END * sizes.sum():
                warn(
                    f"The average slope rests on the rows with the {word} "
                    f"{design.formula.variables[j].name}, where the curve is steepest. "
                    "Smoothing flattens an end, so the estimate may fall short of the "
                    "true average. Transform the column, as with log, or use contrast "
                    "between two inner values.",
                    DataWarning,
                )
                column = design.x[:, j]
                return j, float(column.min() if word == "smallest" else column.max())
    return None


def flattening(
    draws: Draws, slopes: Comparison, rates: Floats, shares: Floats, j: int, end: float
) -> float:
    """The mean squared error that a flattened ``end`` of variable j adds to an average.

    The residuals are regressed on the logarithm and the reciprocal of the distance from
    that end, and it is that curve's average slope, squared, plus its variance. The
    residuals are the truth less the fit, so a line and the fitted curve are regressors
    too. Without them the estimate would miss what the fit had already absorbed.
    """
    design, family = draws.design, draws.family
    distances = np.abs(design.x[:, j] - end)
    pole = np.quantile(np.unique(distances), POLE)
    near = 1 + distances / pole
    eta = draws.fitted_linear() + design.offset
    weights, residuals = family.weighted_working(
        Response.of(design), eta, design.weights
    )
    roots = np.sqrt(weights * design.weights)
    x, inward = slopes.x[:, 0], np.sign(design.x[:, j].mean() - end)
    grid = np.geomspace(1, near.max(), CURVE_POINTS)
    curve = _through_end(draws, j, end, end + inward * pole * (grid - 1))
    shapes = near**0, near, np.log(near), 1 / near, np.interp(near, grid, curve)
    columns = np.column_stack(shapes) * roots[:, None]
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    at = 1 + np.maximum(inward * (x[:, j] - end), 0) / pole
    shares = shares * rates[:, j] * inward / pole
    if slopes.of_mean and family.link != "identity":
        linear = draws.linear_band(x, 0.05).estimate + slopes.offset[:, 0]
        shares = shares * family.mean_slope(linear)
    own = np.interp(at, grid, np.gradient(curve, grid))
    average = np.array([0 * at, at**0, 1 / at, -(at**-2), own]) @ shares / sizes
    each = average @ np.linalg.pinv(columns / sizes, COLLINEAR) * roots * residuals
    return float(np.nansum(each) ** 2 + np.nansum(each**2))


def _through_end(draws: Draws, j: int, end: float, values: Floats) -> Floats:
    """The change in the linear predictor of a row at that end, as variable j moves."""
    rows = draws.design.x[draws.design.x[:, j] == end]
    x = np.tile(rows[np.lexsort(rows.T)[0]], (len(values), 1))
    x[:, j] = values
    curve = draws.linear_band(x, 0.05).estimate
    return np.nan_to_num(curve - curve[0])
