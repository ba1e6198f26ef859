from .._runtime.arrays import Floats

def objective(
    x: Floats, y: Floats, w: Floats, inverse: Floats, differentiate: bool, rows: slice
) -> tuple[Floats, float, float, Floats]: ...
