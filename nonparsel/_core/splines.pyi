import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import Floats, Ints

def bsplines(u: Floats, knots: Floats) -> tuple[NDArray[np.intc], Floats]: ...
def combine(
    first: NDArray[np.intc], values: Floats, coefficients: Floats
) -> Floats: ...
def add_gram(
    first: NDArray[np.intc], values: Floats, weights: Floats, starts: Ints, gram: Floats
) -> None: ...
