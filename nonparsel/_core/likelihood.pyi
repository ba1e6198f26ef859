from .._arrays import Floats
from .neighbourhood import Window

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
