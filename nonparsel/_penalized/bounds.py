"""What is known of the terms' variances and of the dispersion before any tuning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._runtime.arrays import Bools, Floats

# These bound a term's variance times its strength, which is about the ratio of signal
# to noise that the prior expects in the term's leading direction.
HIGHEST = 1e13
LOWEST = 1e-6
UNPENALISED = 1e9
KEPT_CURVE = 20.0


@dataclass(frozen=True, eq=False)
class Prior:
    """``free`` terms are subject to selection, and ``kept`` ones are always in.

    A term that is neither has no variation. ``unit`` is one over its strength.
    """

    free: Bools
    kept: Bools
    unit: Floats
    lowest: Floats
    highest: Floats
    dispersion: tuple[float, float]

    def bounded(self, theta: Floats) -> Floats:
        """Hold the kept terms' variances above their floors, and drop dead terms."""
        return np.where(self.kept, np.maximum(theta, self.lowest), theta * self.free)


def prior_for(
    strengths: Floats, keep: Bools, smooth: Bools, dispersion: tuple[float, float]
) -> Prior:
    """A kept line or factor is not shrunk. A kept curve is smoothed, but never to 0."""
    alive = strengths > 1e-20 * strengths.max(initial=0.0)
    unit = np.divide(1, strengths, out=np.zeros(len(alive)), where=alive)
    lowest = np.where(keep, np.where(smooth, KEPT_CURVE, UNPENALISED), LOWEST)
    return Prior(
        alive & ~keep, alive & keep, unit, lowest * unit, HIGHEST * unit, dispersion
    )


def dispersion_range(family: Family, y: Floats, deviance: float) -> tuple[float, float]:
    """Counts and proportions may be overdispersed, which must not pass for signal.

    ``deviance`` is the null model's, and sets the floor of rounding error.
    """
    if family.has_dispersion:
        return max(1e-11 * deviance / len(y), 1e-300), np.inf
    binary = family.name == "binomial" and bool(np.all((y == 0) | (y == 1)))
    return 1.0, 1.0 if binary else np.inf
