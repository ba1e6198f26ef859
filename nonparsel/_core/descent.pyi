from typing import NamedTuple

from numpy.typing import ArrayLike

from .._runtime.arrays import Bools, Floats
from .reduction import Reduction

class GroupLasso:
    def __init__(self, problem: Reduction) -> None: ...

class Path(NamedTuple):
    coefficients: Floats
    gaps: Floats
    converged: Bools

def group_lasso_path(
    gram: Floats,
    xwy: Floats,
    total: float,
    starts: ArrayLike,
    weights: ArrayLike,
    penalties: ArrayLike,
    start: Floats | None = None,
    tol: float = 1e-8,
    max_sweeps: int = 10000,
) -> Path: ...
