"""Refuse, in the user's terms, what no window could fit."""

import math
import re
from typing import Any

import numpy as np

from .._base.model import level_advice, require_rows
from .._base.options import number
from .._core.lagr_likelihood import FAMILIES, LINKS, is_compiled
from .._families import Family
from .._families.glm import GLMFamily
from .._formula import Design
from .._rows import is_dependent
from .._runtime.arrays import Floats
from .._runtime.caller import warn
from .._runtime.wording import listing
from ..exceptions import DataError, DataWarning, FormulaError
from .local.neighbours import Bandwidth
from .multiscale.separation import FEWEST_EVENTS, events
from .problem import MULTISCALE, LAGRProblem, LAGRSettings
from .space import distinct

MOST_PARAMETERS = 1000
MOST_SURFACES = 200
# The options of the fit in windows, their defaults, and why multiscale has none.
WINDOW_OPTIONS = {
    "bandwidth_type": ("share", "gives every scale as a distance"),
    "kernel": ("epanechnikov", "fits surfaces and has no windows"),
    "degree": (1, "fits surfaces and has no windows"),
    "gamma": (2, "has no adaptive penalty"),
    "criterion": ("aicc", "is tuned by restricted maximum likelihood"),
    "standardize": (True, "does not depend on the covariates' units"),
}
# Hardly anyone lives beyond these latitudes, so data wholly beyond them is suspect.
SOUTHERN_LIMIT, NORTHERN_LIMIT = -56.0, 72.0


def check_family(family: Family, multiscale: bool) -> Family:
    if not (isinstance(family, GLMFamily) if multiscale else is_compiled(family)):
        raise ValueError(
            f"LAGR cannot fit the family {family}. Its families are "
            f"{listing(FAMILIES)}, and its links {listing(LINKS)}. With "
            'bandwidth="multiscale" it also has the Tweedie and quasi families.'
        )
    return family


def check_bandwidth(value: Any, kind: str) -> float | str | None:
    if isinstance(value, str) and value != MULTISCALE:
        raise TypeError(
            f'bandwidth must be a number, "{MULTISCALE}" or None, not {value!r}.'
        )
    if value is None or isinstance(value, str):
        return value
    value = number("bandwidth", value, above=0)
    if kind == "share" and value >= 1:
        raise ValueError(
            f"bandwidth is a share of the rows, so it must be below 1, not {value:g}. "
            'For a count or a radius pass bandwidth_type="neighbors" or "distance".'
        )
    if kind == "neighbors" and not value.is_integer():
        raise ValueError(
            f"bandwidth must be a whole number of neighbors, not {value:g}. For a "
            'share of the rows or a radius pass bandwidth_type="share" or "distance".'
        )
    return value


def check_multiscale(settings: LAGRSettings) -> None:
    for option, (default, reason) in WINDOW_OPTIONS.items():
        if (value := getattr(settings, option)) != default:
            raise ValueError(
                f'{option}={value!r} has no meaning with bandwidth="{MULTISCALE}", '
                f"which {reason}. Leave {option} out."
            )


def check_design(design: Design, settings: LAGRSettings) -> None:
    """Check the modifiers, and the model's size before any matrix is built."""
    formula, metric, degree = design.formula, settings.metric, settings.degree
    modifiers = [formula.variables[j] for j in formula.modifiers]
    values = design.x[:, formula.modifiers]
    names = listing(v.name for v in modifiers)
    for variable in modifiers:
        if variable.is_factor:
            raise DataError(
                f"{variable.name!r} is a factor, so it has no distances and cannot "
                f"follow the bar. For a coefficient by level write x:{variable.name}, "
                f"and for a random intercept + (1 | {variable.name}), in brackets."
            )
        if variable.periodic:
            raise FormulaError(
                f"An effect modifier ({variable.name}) cannot be periodic."
            )
    if len(modifiers) == 1 and re.search(r"\+\s*1\s*(\+[^|]*)?\|", formula.text):
        warn(
            f"The bar makes the coefficients vary with {names}, taken as a number. For "
            f"a random intercept, put it in brackets: + (1 | {names}).",
            DataWarning,
        )
    if metric == "haversine":
        if [v.kind for v in modifiers] != ["number", "number"]:
            raise FormulaError(
                'metric="haversine" needs two modifiers, longitude and then latitude '
                f"in degrees, not {names}."
            )
        check_degrees([v.name for v in modifiers], values)
        doubt = swap_doubt([v.name for v in modifiers], values)
        if doubt and not formula.geometry:
            warn(doubt, DataWarning)

    counts = _column_counts(design)
    if not formula.intercept and not sum(counts):
        raise FormulaError("The model has no coefficient: add a term left of the bar.")
    columns = formula.intercept + sum(counts)
    if settings.bandwidth == MULTISCALE or is_dependent(design):
        if columns > MOST_SURFACES:
            raise DataError(
                f"The model has {columns:,} coefficients, and a multiscale fit, or one "
                f"with groups or time, takes {MOST_SURFACES}. Use fewer terms."
                + level_advice(formula)
            )
        require_rows(design, columns + 3, f"a fit of {columns} coefficients")
    size = columns * (1 + degree * len(modifiers))
    if settings.bandwidth != MULTISCALE and size > MOST_PARAMETERS:
        raise DataError(
            f"Each window would hold {size:,} "
            f"coefficients, and the limit is {MOST_PARAMETERS:,}. Use fewer terms or "
            "levels, which screen() can choose"
            + ", or pass degree=0" * degree
            + f".{level_advice(formula)}"
        )
    require_rows(design, 3, "a local fit")
    if not np.ptp(values, axis=0).any():
        raise DataError(f"Every row has the same {names}, so nothing can vary.")


def check_events(problem: LAGRProblem) -> None:
    family = problem.settings.family
    if 0 < (count := events(problem.sample, family)) < FEWEST_EVENTS:
        kind = "of its rarer outcome" if family.is_probability else "in all"
        warn(
            f"{problem.formula.response.name} has only {count:.3g} {kind}, too few to "
            "show how coefficients vary. Intervals take them as constant.",
            DataWarning,
        )


def check_degrees(names: list[str], values: Floats) -> None:
    for name, column, limit in zip(names, values.T, (360, 90), strict=True):
        if (outside := np.abs(column) > limit).any():
            raise DataError(
                'metric="haversine" takes longitude and then latitude, in degrees, so '
                f"{name!r} must be within {limit} of zero, but it has the value "
                f"{column[outside][0]:g}." + " Are the two swapped?" * (limit == 90)
            )


def swap_doubt(names: list[str], values: Floats) -> str:
    """A sentence, if the names or the ranges put latitude before longitude."""
    first, second = map(_axis_named, names)
    if first != second:
        swapped = first == "latitude" or second == "longitude"
    else:
        habitable = (values > SOUTHERN_LIMIT) & (values < NORTHERN_LIMIT)
        swapped = bool(habitable[:, 0].all() and habitable[:, 1].mean() < 0.5)
    return swapped * (
        f'metric="haversine" takes longitude and then latitude, but {names[0]} and '
        f"{names[1]} look swapped. If so, write | {names[1]} + {names[0]}."
    )


def _axis_named(name: str) -> str:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if any(re.fullmatch(r"y|ycoord|northing|.*lat|.*latit.*", w) for w in words):
        return "latitude"
    pattern = r"x|xcoord|easting|lng|.*long?|.*longit.*"
    return "longitude" * any(re.fullmatch(pattern, word) for word in words)


def check_windows(design: Design, problem: LAGRProblem) -> None:
    """Check that a window can hold more rows than it has coefficients."""
    settings, size, rows = problem.settings, problem.parameters, len(design.y)
    require_rows(design, size + 2, f"a local fit of {size} coefficients")
    value, kind = settings.bandwidth, settings.bandwidth_type
    if value is None or isinstance(value, str):
        return
    if kind == "neighbors" and value > rows:
        raise DataError(
            f"bandwidth={value:.0f} is more neighbors than the {rows:,} rows."
        )
    if kind == "neighbors":
        least: float = 2 if settings.kernel == "gaussian" else size + 2
    elif kind == "share":
        least = _rounded_up((size + 1) / (2 * rows))
    else:
        centres, _ = distinct(problem.neighbours.points)
        radii = problem.least_radius(centres)
        if short := int((radii >= value).sum()):
            raise DataError(
                f"bandwidth={value:g} leaves {short:,} of {len(centres):,} windows "
                f"with too few rows for their {size} coefficients. The smallest radius "
                f"that works is {_rounded_up(radii.max()):.12g}. Or pass "
                'bandwidth_type="share", which widens the window where rows are sparse.'
            )
        return
    if value < least:
        raise DataError(
            f"bandwidth={value:g} leaves too few rows for the {size} coefficients of a "
            f"window. The smallest that works is {least:g}."
        )


def check_locations(
    problem: LAGRProblem, bandwidth: Bandwidth | None, modifiers: Floats
) -> None:
    """Check new locations, and warn of those that are far from the fitted ones."""
    formula = problem.formula
    if problem.settings.metric == "haversine":
        check_degrees([formula.variables[j].name for j in formula.modifiers], modifiers)
    if not len(modifiers):
        return
    if bandwidth is None or bandwidth.kind != "distance":
        _check_on_map(problem, modifiers)
        return
    radii = problem.least_radius(problem.space.points(modifiers))
    if far := int((radii >= bandwidth.value).sum()):
        warn(
            f"{far:,} of {len(modifiers):,} new rows are NaN: too few fitted rows lie "
            f"within the radius of {bandwidth.value:g}.",
            DataWarning,
        )


def _check_on_map(problem: LAGRProblem, modifiers: Floats) -> None:
    """A point is far if it is further from the map than the map is across."""
    space, fitted, geometry = problem.space, problem.modifiers, problem.formula.geometry
    if fitted.shape[1] < 2:
        return
    beyond = space.points(modifiers) - space.points(space.confined(modifiers, fitted))
    far = np.linalg.norm(beyond, axis=1) > np.linalg.norm(
        np.ptp(problem.points, axis=0)
    )
    names = [problem.formula.variables[j].name for j in problem.formula.modifiers]
    advice = f"Check the units and the order of {listing(names)}."
    if geometry and geometry.crs:
        advice = (
            "Shapes with no reference system, such as that of one row taken by "
            f"iloc[k], are read in the fit's, whose unit is the {geometry.unit}. Pass "
            "a GeoDataFrame, as iloc[[k]] gives."
        )
    if far.any():
        place = ", ".join(f"{value:.6g}" for value in modifiers[far.argmax()])
        warn(
            f"{far.sum():,} of {len(far):,} new rows lie far outside the fitted map, "
            f"as ({place}) does, and take the coefficients at its edge. {advice}",
            DataWarning,
        )
    elif geometry and geometry.crs and not geometry.is_geographic:
        # A projection's origin can be on the map, and degrees all fall next to it.
        axes = [names.index(name) for name in geometry.columns]
        small = [
            (np.abs(x[:, axes]) <= (180, 90)).all(axis=1) for x in (modifiers, fitted)
        ]
        if small[0].all() and not small[1].any():
            warn(f"The new locations look like degrees. {advice}", DataWarning)


def _column_counts(design: Design) -> list[int]:
    """The fewest columns that each term can have."""
    variables = design.formula.variables
    return [
        math.prod(max(len(variables[j].levels) - 1, 1) for j in term.variables)
        for term in design.formula.terms
    ]


def _rounded_up(value: float) -> float:
    """The next number of four significant digits above this one."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return float(f"{(math.floor(value / step + 1e-6) + 1) * step:.4g}")
