from .._runtime.arrays import Floats, Ints

def exchange(
    sums: Floats,
    values: Floats,
    first: Ints,
    steps: Ints,
    widths: Ints,
    shares: Floats,
    read: bool,
) -> None: ...
def fit_planes(
    sums: Floats,  # for each point, the kernel's sums of `products`
    points: Floats,  # points by columns; with no columns the fit is a local constant
    least_mass: float,  # a point whose kernel has no more is not fitted
    ridge: float,
    differentiate: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The fields of `Planes`. Where there is no fit, the steepness is infinite."""
