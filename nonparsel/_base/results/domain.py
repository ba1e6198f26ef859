"""Predictions that a link cannot turn into a mean."""

import numpy as np

from ..._families import Family
from ..._runtime.arrays import Bools, Floats
from ..._runtime.caller import warn
from ...exceptions import DataWarning


def within_domain(family: Family, eta: Floats) -> Bools:
    """Which linear predictors stand for a mean. It warns of the others."""
    inside = family.in_domain(eta)
    if count := np.count_nonzero(~inside & ~np.isnan(eta)):
        warn(
            f"{count:,} of {len(eta):,} predictions are NaN: their linear predictor is "
            f"outside the domain of the {family.link} link, where the {family.name} "
            "family has no mean. The family's default link has no such limit.",
            DataWarning,
        )
    return inside
