"""What the units' own scores say of a variance, where the covariance may be wrong."""

from __future__ import annotations

from ..._runtime.arrays import Floats

# The fitted covariance counts as this many units beside them.
PRIOR_UNITS = 2.0


def noise_ratio(
    scores: Floats, information: Floats, dispersion: float, taken: float | None = None
) -> float:
    """The units' squared ``scores`` over what the model expects, and at least one.

    A fit has ``taken`` some of their ``information``. With None the scores are those
    of a column outside the fit, and their common part is taken out here.
    """
    total = float(information.sum())
    if not total > 0:
        return 1.0
    shares = information / total
    if taken is None:
        scores, taken = scores - shares * scores.sum(), float(information @ shares)
    if not dispersion * (total - taken) > 0:
        return 1.0
    units = (1 - taken / total) / (shares @ shares)
    excess = max(scores @ scores / (dispersion * (total - taken)) - 1, 0.0)
    return float(1 + excess * units / (units + PRIOR_UNITS))
