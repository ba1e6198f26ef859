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
