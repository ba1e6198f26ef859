from numpy.typing import ArrayLike

class Reduction:
    def __init__(self, starts: ArrayLike, penalised: ArrayLike) -> None: ...
