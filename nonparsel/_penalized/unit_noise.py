"""How far a variance is raised where units disagree, or are few."""

from collections.abc import Iterator

import numpy as np

from .._runtime.arrays import Floats, Ints
from .blocks import Blocks
from .gram import Laplace

# The fitted covariance counts as this many units beside the real ones.
PRIOR_UNITS = 2.0
# A variance with fewer degrees of freedom than this would have no finite mean.
FEWEST_DEGREES = 2.5


def deciding_coefficients(layout: Blocks, laplace: Laplace) -> Iterator[Floats]:
    """For each block, the combination of the columns on which its evidence rests."""
    fit, factor = laplace.fit, laplace.inverse_factor
    scale = layout.spread(np.sqrt(fit.theta))
    direction = fit.beta / scale / laplace.variances
    for k in range(len(layout)):
        yield scale * (factor[:, layout[k]] @ direction[layout[k]] @ factor)


def moved_units(scores: Floats, firsts: Ints, deviations: Floats) -> Floats:
    """The change in the units' total scores, under weights that their rows share."""
    return scores.T @ deviations[firsts]


def noise_ratio(scores: Floats, information: Floats, dispersion: float) -> float:
    """The spread of the units' ``scores`` over what the model expects; at least one."""
    expected = dispersion * float(information.sum())
    if not expected > 0:
        return 1.0
    shares = information / information.sum()
    left, scores = 1 - shares @ shares, scores - shares * scores.sum()
    degrees = left / (shares @ shares)
    excess = max(scores @ scores / (expected * max(left, 1e-9)) - 1, 0.0)
    return float(1 + excess * degrees / (degrees + PRIOR_UNITS))


def few_units(information: Floats, units: Ints, values: Floats) -> float:
    """A variance that few units show is itself in doubt, as under Student's t.

    That holds for the share of the rows' ``values`` that lies between the ``units``.
    """
    values, squares = values - values.mean(), float(information @ information)
    if not (squares > 0 and values.any()):
        return 1.0
    between = np.bincount(units, values) ** 2 @ (1 / np.bincount(units))
    doubt = inflation(float(information.sum()) ** 2 / squares - 1) - 1
    return float(1 + doubt * between / (values @ values))


def inflation(degrees: float) -> float:
    """The variance of Student's t."""
    degrees = max(degrees, FEWEST_DEGREES)
    return degrees / (degrees - 2)
