from typing import NamedTuple

from .._runtime.arrays import Bools, Floats
from .lagr_likelihood import LocalLikelihood

CRITERIA: tuple[str, ...]

class WindowFits(NamedTuple):
    coefficients: Floats  # locations by covariates by (level, slopes)
    radius: Floats
    weight: Floats  # the sum of the kernel weights
    penalty: Floats
    df: Floats
    aliased: Bools  # the local design lacks full rank
    separated: Bools  # the likelihood had no maximum, so half an event was added
    thin: Bools  # the unpenalised fit all but interpolates
    converged: Bools
    flattened: Bools  # a covariate's slopes were left out, as the rows cannot fix them

def fit_windows(
    local: LocalLikelihood,
    centres: Floats,
    radii: Floats,
    model: object,
    held: WindowFits | None = None,
) -> tuple[WindowFits, Floats]: ...
