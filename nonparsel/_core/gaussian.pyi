from .._runtime.arrays import Floats, Ints

def kernel_block(
    columns: Floats,
    weights: Floats,
    labels: Floats,
    points: Floats,
    skipped: Floats,
    cut: float,
) -> tuple[Floats, Floats]: ...
def multiply_by_planes(kernel: Floats, planes: Floats, columns: Floats) -> None: ...
def exchange(
    sums: Floats,
    values: Floats,
    first: Ints,
    steps: Ints,
    widths: Ints,
    shares: Floats,
    read: bool,
) -> None: ...
