from .._runtime.arrays import Floats, Ints

def objective(
    x: Floats, y: Floats, w: Floats, inverse: Floats, differentiate: bool, rows: slice
) -> tuple[Floats, float, float, Floats]: ...
def left_out_fits(
    x: Floats,
    y: Floats,
    w: Floats,
    groups: Ints,
    inverse: Floats,
    differentiate: bool,
    rows: slice,
) -> tuple[Floats, Floats, Floats]: ...
