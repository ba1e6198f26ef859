from .reduction import Reduction

class NormNewton:
    def __init__(self, problem: Reduction) -> None: ...
