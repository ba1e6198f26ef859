from .._runtime.arrays import Floats

def solve_ridge(
    gram: Floats, xwy: Floats, scale: Floats, invert: bool
) -> tuple[Floats, float, Floats, Floats]: ...
