"""The knots of a fixed basis, placed among the rows as R and mgcv place them."""

import numpy as np

from .._runtime.arrays import Floats
from ..exceptions import DataError
from .spec import Variable

# mgcv's limit on a thin-plate basis. Past it, mgcv draws its knots at random.
MOST_KNOTS = 2000


def with_knots(variable: Variable, fitted: Floats, whole: Floats) -> Variable:
    """R's splines see the ``whole`` column, and mgcv only the ``fitted`` rows."""
    basis, name, label = variable.basis, variable.name, variable.as_curve
    assert basis is not None
    if variable.is_factor:
        raise DataError(f"{label} needs numbers, but {name} is a factor.")
    distinct = np.unique(fitted[np.isfinite(fitted)])
    if len(distinct) <= basis.df:
        raise DataError(
            f"{label} has {basis.df} degrees of freedom, but {name} has only "
            f"{len(distinct)} distinct values. Ask for fewer, or write C({name})."
        )
    x = whole[np.isfinite(whole)] if basis.is_from_splines else distinct
    low, high = basis.ends or (float(x.min()), float(x.max()))
    x = x[(low <= x) & (x <= high)]
    if low == high or not len(x):
        raise DataError(f"No value of {name} lies within the boundary of {label}.")
    if basis.knots is not None:
        knots = np.array(basis.knots)
    elif basis.kind == "tp":
        places = np.linspace(0, len(x) - 1, min(len(x), MOST_KNOTS))
        knots = x[places.round().astype(np.intp)[1:-1]]
    else:
        count = basis.df - (basis.degree if basis.kind == "bs" else 1)
        knots = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])
    repeats = np.unique(knots, return_counts=True)[1].max(initial=0)
    if np.any((knots <= low) | (knots >= high)) or repeats > basis.degree:
        raise DataError(
            f"The knots of {label} must lie apart, between {low:g} and {high:g}, but "
            f"are at {', '.join(f'{knot:g}' for knot in knots)}. Ask for fewer "
            "degrees of freedom, or give other knots=."
        )
    placed = basis._replace(knots=tuple(knots.tolist()), ends=(low, high))
    return variable._replace(basis=placed)
