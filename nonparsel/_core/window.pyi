import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import Floats, Ints

def local_fits(
    x: Floats,
    levels: Ints,
    y: Floats,
    weights: Floats,
    degree: int,
    epanechnikov: bool,
    limit: float,
    groups: Ints,
    lifts: Floats,
    points: Floats,
    bandwidths: Floats,
    own: Ints,
    leave_out: bool,
    wanted: NDArray[np.uint8],
    errors: bool,
    kernels: int,
) -> tuple[Floats, Floats, NDArray[np.uint8], Floats, Floats, Floats]:
    """Fit at each point with its own bandwidths.

    ``x`` is variables by rows: codes below ``levels``, or numbers where that is 0.
    ``y`` is responses by rows, and derivatives are those of the first.
    ``points``, ``bandwidths`` and ``wanted`` are points by variables.
    ``own`` is the data row at each point, or -1, which ``leave_out``
    takes out of its fit. ``limit`` caps the variance that the slopes may add to an
    estimate, in units of one response's. At least one row must keep some weight.

    ``groups`` is empty, or has each row's code: ``leave_out`` then takes out the whole
    group. ``lifts`` is empty, or has for each group the multiple of its weighted sum
    that correlated noise adds to each row's own. Standard errors and G_j allow for it.

    Returns the estimates, the weight of each point's own row, flags for empty
    Epanechnikov windows, Z and its standard error at sigma = 1 where wanted, and
    G_j / sqrt(weights) for the first ``kernels`` variables wanted at each point.
    Without ``errors``, the last two may be left at zero, which is quicker.
    """
