from .._runtime.arrays import Floats

class Site:
    width: int
    rank: int
    edf: float
    moved: float
    turned: float
    is_informed: bool
    root: Floats
    def __init__(self, scales: Floats, root: Floats) -> None: ...
    def turn(
        self, matrix: Floats, start: int, by_columns: bool, out: Floats, offset: int
    ) -> None: ...
    def inform(
        self,
        gram: Floats,
        cross: Floats,
        factor: Floats,
        start: int,
        offset: int,
        size: float,
        tolerance: float,
    ) -> bool: ...
    def weigh(
        self,
        gradient: Floats,
        directions: Floats,
        start: int,
        offset: int,
        sizes: Floats,
        noise: float,
        out: Floats,
        gain: float = 1.0,
    ) -> None: ...
    def match(
        self, chances: Floats, sizes: Floats, least: float, step: float = 1.0
    ) -> None: ...
    def widened(
        self,
        chances: Floats,
        sizes: Floats,
        least: float,
        dispersion: float,
        largest: float,
    ) -> Floats: ...
