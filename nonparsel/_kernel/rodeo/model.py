"""The rodeo's options and data, checked."""

from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from ..._base import options as check
from ..._base.model import Model, Seed, Weights, level_advice, require_rows
from ..._formula import Design, WideDesign, read_rows
from ..._rows import design_order
from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner
from ...exceptions import DataError
from ..model import read_variables
from ..order import search_order
from ..smoothing.scale import UnitScale
from ..smoothing.smoother import Smoother
from .estimator import POINTS, fit_rodeo, sample_points
from .results import RodeoResults
from .state import RodeoSettings

MOST_COLUMNS = 200
FEWEST_ROWS = 10
# The global test costs the square of the number of points.
MOST_GLOBAL_POINTS = 5000


class Rodeo(Model[RodeoResults]):
    """Kernel regression that chooses variables by testing bandwidth derivatives.

    Every bandwidth starts wide. One is narrowed for as long as the estimate's
    derivative in it is significant, so irrelevant variables stay smoothed out
    (Lafferty and Wasserman, 2008). ``refine=False, linear=None`` is their procedure.

    Parameters
    ----------
    formula : str
        The response and a list of variables, such as ``"y ~ ."``. The rodeo finds
        interactions by itself.
    data : DataFrame
    variant : {"global", "local", "greedy"}
        One set of bandwidths for all points; a set for each point; or one set,
        narrowed a variable at a time, which also puts the variables in order.
    threshold : {"hard", "soft"}
        Predict at the last bandwidths, or add up soft-thresholded derivatives along
        the path to them.
    degree : {1, 0}
        Local linear or local constant.
    kernel : {"gaussian", "epanechnikov"}
        Either has the bandwidth as its standard deviation.
    sigma : float, "pairs" or "pairs-median", optional
        The noise's standard deviation in a row of weight 1, or the paper's estimate
        of it from the closest pairs of rows. By default it comes from the residuals
        of a pilot fit, which stays accurate with many variables.
    h0 : float
        The first bandwidth, on the scale where each variable's range is 1.
    beta : float
        The factor by which a step narrows a bandwidth.
    cutoff : float, optional
        How many standard errors make a derivative significant; sqrt(2 log n) by
        default.
    points : int or DataFrame
        Where derivatives are tested: so many random rows, or these points.
    linear : {"lasso", "ols", None}
        The linear fit to subtract first. A local linear rodeo cannot see a linear
        effect.
    refine : bool
        Whether to choose among the variables found by leave-one-out error, and
        polish their bandwidths. It also chooses a scale for each skewed variable.
    family : "gaussian"
    weights : column name or array, optional
        Row weights, inversely proportional to the rows' variances.
    weight_type : {"precision", "sampling", "frequency"}, optional
        "sampling" is for survey or other relative weights, whose scale does not matter.
        Under "frequency" a weight of k is k rows.
    groups : column name or array, optional
        Rows with the same value share noise, as repeated measures of a subject do.
        Tests, left-out errors and intervals then take the group as the unit.
    missing : {"drop", "impute", "raise"}
        "impute" fills gaps in predictors, and intervals take those values as known.
    rng : int, Generator or None
        Chooses the random rows.

    Examples
    --------
    >>> from nonparsel import Rodeo, datasets
    >>> diabetes = datasets.load_diabetes()
    >>> model = Rodeo(
    ...     "progression ~ .", diabetes, variant="greedy", degree=0, linear=None
    ... )
    >>> model.fit().order[:2]
    ['bmi', 's5']
    """

    _design: Design

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        variant: str = "global",
        threshold: str = "hard",
        degree: int = 1,
        kernel: str = "gaussian",
        sigma: float | str | None = None,
        h0: float = 1.0,
        beta: float = 0.8,
        cutoff: float | None = None,
        points: Any = POINTS,
        linear: str | None = "lasso",
        refine: bool = True,
        family: Any = "gaussian",
        weights: Weights = None,
        weight_type: str | None = None,
        groups: Any = None,
        missing: str = "drop",
        rng: Seed = 0,
    ) -> None:
        if isinstance(sigma, str):
            sigma = check.one_of("sigma", sigma, ("pairs", "pairs-median"))
            if groups is not None:
                raise ValueError(
                    f"sigma={sigma!r} would miss the noise that a group shares, since "
                    "the closest rows are often in one group. With groups, leave "
                    "sigma out or give a number."
                )
        elif sigma is not None:
            sigma = check.number("sigma", sigma, above=0)
        self._settings = RodeoSettings(
            check.one_of("variant", variant, ("global", "local", "greedy")),
            check.one_of("threshold", threshold, ("hard", "soft")),
            check.one_of("degree", degree, (1, 0)),
            check.one_of("kernel", kernel, ("gaussian", "epanechnikov")),
            sigma,
            check.number("h0", h0, at_least=1e-9, at_most=1e9),
            check.number("beta", beta, at_least=0.01, below=1),
            None if cutoff is None else check.number("cutoff", cutoff, above=0),
            check.one_of("linear", linear, ("lasso", "ols", None)),
            check.flag("refine", refine),
        )
        wide = read_variables(
            "The rodeo",
            formula,
            data,
            weights=weights,
            weight_type=weight_type,
            missing=missing,
            family=family,
            groups=groups,
        )
        _check_width(wide, len(wide.formula.terms))
        self._design = design = wide.narrow()
        require_rows(design, FEWEST_ROWS, "the rodeo")
        levels = tuple(len(variable.levels) for variable in design.formula.variables)
        _check_width(design, sum(max(count - 1, 1) for count in levels))
        scale = UnitScale.of(design.x, [count > 0 for count in levels])
        start = np.full(len(levels), self._settings.h0)
        self._data = Smoother(
            scale(design.x),
            design.y,
            design.weights,
            levels,
            start,
            groups=design.groups,
        )
        self._points = self._read_points(points, scale, check.seed(rng))

    def _read_points(self, points: Any, scale: UnitScale, seed: int) -> Floats:
        if points is None or isinstance(points, Number | str):
            count = check.count("points", POINTS if points is None else points)
            found = sample_points(self._in_order(), count, np.random.default_rng(seed))
        else:
            formula = self._design.formula
            rows = read_rows(formula, points, range(len(formula.variables)))
            if not len(rows.x) or not rows.complete.all():
                raise DataError("points needs at least one row, and no missing value.")
            found = self._data.inside(scale(rows.x))
        if self._settings.variant == "global" and len(found) > MOST_GLOBAL_POINTS:
            raise ValueError(
                f"The global rodeo takes at most {MOST_GLOBAL_POINTS:,} points, not "
                f"{len(found):,}. A few hundred are enough."
            )
        return found

    def _in_order(self) -> Smoother:
        data = self._data
        rows, groups = search_order(design_order(self._design), data.groups)
        y, weights = data.y[rows], data.weights[rows]
        return replace(data, x=data.x[rows], y=y, weights=weights, groups=groups)

    def _fit(self, runner: Runner) -> RodeoResults:
        settings = self._settings
        state = fit_rodeo(self._in_order(), self._points, settings, runner)
        data = replace(self._data, degree=settings.degree, kernel=settings.kernel)
        return RodeoResults(self._design, settings, replace(state, data=data))


def _check_width(design: Design | WideDesign, columns: int) -> None:
    rows = len(design.y)
    most = min(MOST_COLUMNS, max(rows, FEWEST_ROWS) // 2 - 1)
    if columns > most:
        raise DataError(
            f"The rodeo can take at most {most:,} variables with {rows:,} rows, and "
            f"the formula has {columns:,}, counting a factor's levels after the first. "
            'Use method="ifbis", or screen() the columns first.'
            + level_advice(design.formula)
        )
