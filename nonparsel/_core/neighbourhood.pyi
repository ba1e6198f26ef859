from .._runtime.arrays import Floats, Ints

KERNELS: tuple[str, ...]

class Window:
    def __init__(self, points: Floats, kernel: str, sphere: float) -> None: ...

def window_radii(window: Window, centres: Floats, kind: str, size: float) -> Floats: ...
def window_rows(
    window: Window, centre: Floats, radius: float
) -> tuple[Ints, Floats, Floats]: ...
