from .._runtime.arrays import Floats
from .neighbourhood import Window

FAMILIES: tuple[str, ...]
LINKS: tuple[str, ...]

class LocalLikelihood:
    def __init__(
        self,
        window: Window,
        x: Floats,
        y: Floats,
        weights: Floats,
        offset: Floats,
        model: object,
    ) -> None: ...

def is_compiled(family: object) -> bool: ...
