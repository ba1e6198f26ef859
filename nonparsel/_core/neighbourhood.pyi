from .._arrays import Floats

KERNELS: tuple[str, ...]

class Window:
    def __init__(self, points: Floats, kernel: str, sphere: float) -> None: ...

def window_radii(window: Window, centres: Floats, kind: str, size: float) -> Floats: ...
