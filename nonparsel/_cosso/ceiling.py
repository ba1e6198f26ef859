"""A limit on what a sum of curves may predict under a log link.

Curves of correlated variables can be large and cancel. A new row that breaks the
correlation, though each of its values is ordinary, then gets a mean many times the
largest ever seen. Lines alone are left as they are, and so is what a straight term adds
beyond its variable's range, which is an extrapolation that the user can see.
"""

import numpy as np

from .._families import Family
from .._formula import Design
from .._runtime.arrays import Floats
from .._runtime.caller import warn
from .._smooths.tensor_products import Basis
from ..exceptions import DataWarning
from .state import COSSOState

# Times the largest response seen. No mean that the data support is so far above it.
HEADROOM = 2.0
# What was taken off is listed among the terms, under a name that no column can have.
CEILING = "(Ceiling)"


def ceiling_of(design: Design, family: Family, basis: Basis) -> float:
    """For the linear predictor without its offset."""
    curved = any(component.is_smooth for component in basis.components)
    positive = design.y > 0
    if family.link != "log" or family.is_survival or not curved or not positive.any():
        return np.inf
    rates = np.log(HEADROOM * design.y[positive]) - design.offset[positive]
    return float(rates.max())


def excess(design: Design, state: COSSOState, x: Floats, linear: Floats) -> Floats:
    """What must come off ``linear``, the fit at the rows of ``x``."""
    found, over = np.zeros(len(x)), linear > state.ceiling
    if over.any():
        inside = np.clip(x[over], design.x.min(axis=0), design.x.max(axis=0))
        within = state.fit.intercept + state.basis.times(inside, state.fit.beta)
        found[over] = np.maximum(np.minimum(within, linear[over]) - state.ceiling, 0.0)
    return found


def held_down(design: Design, state: COSSOState, x: Floats, linear: Floats) -> Floats:
    """``linear`` less its excess, with a warning if there is any."""
    over = excess(design, state, x, linear)
    if count := np.count_nonzero(over):
        warn(
            f"In {count:,} of {len(x):,} rows the terms add up to a mean of over "
            f"{HEADROOM:g} times the largest {design.formula.response.name} seen, so "
            "it was held there. Those rows combine values that the data do not have "
            "together.",
            DataWarning,
        )
    return linear - over
