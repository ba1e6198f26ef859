from .._runtime.arrays import Floats, Ints

def basis_at(u: Floats, frequency: float, harmonics: int) -> Floats: ...
def marginal_fits(
    unit: Floats,
    levels: Ints,
    y: Floats,
    w: Floats,
    root: Floats,
    spectrum: Floats,
    frequency: float,
) -> Floats: ...
