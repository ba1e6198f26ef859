import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import Floats, Ints

def binned_fits(
    codes: NDArray[np.uint8],  # columns by rows; one past the last bin is missing
    levels: Ints,  # 0 for a number; a factor's codes are not smoothed over
    kernel: Floats,  # between a number's bins
    given: Ints,  # each row's bin in the column that is conditioned on
    given_kernel: Floats,  # between those
    y: Floats,
    w: Floats,
    orders: Ints,  # each row reorders given, y and w against the columns
) -> tuple[Floats, Ints]:
    """Orders by columns by four figures, and the number of rows that each column has.

    The figures are the residual sum of squares and the smoother's trace without the
    column, and then with it.
    """
