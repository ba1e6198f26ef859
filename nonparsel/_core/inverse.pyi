from .._runtime.arrays import Floats, Ints

def selected_inverse(
    starts: Ints, rows: Ints, factor: Floats, pivots: Floats
) -> Floats: ...
