from .._runtime.arrays import Floats, Ints

def scatter(
    starts: Ints,
    places: Ints,
    values: Floats,
    source: Floats,
    target: Floats,
    sign: float,
) -> None: ...
def gather(
    starts: Ints,
    places: Ints,
    values: Floats,
    source: Floats,
    target: Floats,
    sign: float,
) -> None: ...
def elimination_tree(starts: Ints, places: Ints, most: float) -> tuple[Ints, Ints]: ...
def eliminate(
    starts: Ints, places: Ints, values: Floats, parents: Ints, counts: Ints
) -> tuple[tuple[Ints, Ints, Floats], Floats, Floats]: ...
def selected_inverse(
    starts: Ints, rows: Ints, factor: Floats, pivots: Floats, rest: Floats
) -> tuple[Floats, Floats]: ...
