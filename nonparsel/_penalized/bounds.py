"""What is known of the terms' variances and of the dispersion before any tuning."""

from dataclasses import dataclass

import numpy as np

from .._families import Family, Response
from .._runtime.arrays import Bools, Floats

# These bound a block's variance times its trace, which is about the ratio of signal to
# noise that the prior expects in the block's leading direction.
HIGHEST = 1e13  # Beyond it the prior is lost in the rounding of the Gram matrix.
LOWEST = 1e-6  # Such a block spends a millionth of a degree of freedom.
UNPENALISED = 1e9  # A coefficient is then shrunk by about one part in this many.
FLAT = 4e12  # The same outside the paper's estimators, enough for near copies.
KEPT_CURVE = 20.0  # A kept curve then has about one degree of freedom.
# A residual variance below this share of the response's is rounding error.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class VarianceBounds:
    """``free`` terms are subject to selection, and ``kept`` ones are always in.

    Those of the kept that are ``fixed`` are not shrunk at all. A term that is
    neither free nor kept has no variation. ``unit`` is one over its trace.
    """

    free: Bools
    kept: Bools
    fixed: Bools
    unit: Floats
    lowest: Floats
    highest: Floats
    dispersion: tuple[float, float]

    def bounded(self, theta: Floats) -> Floats:
        """Hold the kept terms' variances above their floors, and drop dead terms."""
        return np.where(self.kept, np.maximum(theta, self.lowest), theta * self.free)


def variance_bounds(
    traces: Floats, keep: Bools, smooth: Bools, dispersion: tuple[float, float]
) -> VarianceBounds:
    """A kept line or factor is not shrunk. A kept curve is smoothed, but never to 0."""
    alive = traces > 1e-20 * traces.max(initial=0.0)
    unit = np.divide(1, traces, out=np.zeros(len(alive)), where=alive)
    lowest = np.where(keep, np.where(smooth, KEPT_CURVE, UNPENALISED), LOWEST)
    return VarianceBounds(
        alive & ~keep,
        alive & keep,
        alive & keep & ~smooth,
        unit,
        lowest * unit,
        HIGHEST * unit,
        dispersion,
    )


def dispersion_range(
    family: Family, response: Response, deviance: float
) -> tuple[float, float]:
    """The family's range, above the rounding error of the null model's ``deviance``."""
    low, high = family.dispersion_range(response)
    return low or max(ROUNDING * deviance / len(response), 1e-300), high
