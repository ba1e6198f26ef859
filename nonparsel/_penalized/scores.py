"""How the scores of the independent units vary, which a working model can say."""

from collections.abc import Callable
from typing import NamedTuple

from .._runtime.arrays import Floats


class Noise(NamedTuple):
    """``share`` is the sandwich's, and the rest is the model's at this ``dispersion``.

    ``rows`` has each independent row's error at unit weight, as `row_noise` gives it.
    """

    dispersion: float
    share: float
    rows: Floats
    is_separated: bool = False


class Scores(NamedTuple):
    """The ``meat`` is the covariance of the scores of the columns and a constant.

    ``moved`` takes row weights less one, rows by draws, to the scores' changes. It
    accounts for all of the meat but the ``rest``.
    """

    meat: Floats
    rest: Floats
    moved: Callable[[Floats], Floats] | None

    @classmethod
    def modelled(cls, meat: Floats) -> Scores:
        return cls(meat, meat, None)
