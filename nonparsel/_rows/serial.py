"""Errors that are correlated in time, and the filter that makes them independent."""

from typing import NamedTuple

import numpy as np

from .._core.serial import gains, innovations, transposed
from .._runtime.arrays import Floats
from .._runtime.stored import stored


@stored("Serial")
class Serial(NamedTuple):
    """Errors t steps apart have the correlation ``share * decay**t``.

    With a share of one that is a first-order autoregression. The rest of the variance
    is white noise, such as errors of measurement or the chance in a count.

    A row's weight scales all of its error; or if the autoregression is ``latent``, as
    in the log mean of a count, only the white noise.
    """

    decay: float = 0.0
    share: float = 1.0
    latent: bool = False

    @property
    def autocorrelation(self) -> float:
        """At a lag of one step."""
        return self.share * self.decay

    def decays(self, steps: Floats) -> Floats:
        """``decay**steps``. A negative one alternates by the nearest whole step."""
        found = abs(self.decay) ** steps
        if self.decay < 0:
            found[np.round(np.where(np.isinf(steps), 0, steps)) % 2 == 1] *= -1
        return found


class Whitener:
    """W such that W'W is the inverse of the errors' correlation matrix.

    Rows are in order of time. ``steps`` has the distance from each to the next, and is
    infinite where a series ends. The white noise is divided by the ``weights``.
    """

    def __init__(
        self, steps: Floats, serial: Serial, weights: Floats | float = 1.0
    ) -> None:
        self.decay = serial.decays(steps)
        white = np.full(len(steps), 1 - serial.share) / weights
        self.scale, self.gain = gains(self.decay, serial.share, white)

    @property
    def logdet(self) -> float:
        """Of the correlation matrix."""
        return -2 * float(np.log(self.scale).sum())

    def __call__(self, values: Floats) -> Floats:
        """W times a vector, or times each line of an array of columns by rows."""
        copy = np.array(values, dtype=float, order="C", ndmin=2)
        self.apply(copy, slice(None), np.zeros(len(copy)))
        return copy.reshape(np.shape(values))

    def apply(self, xt: Floats, rows: slice, forecast: Floats) -> None:
        """In place, to a run of rows. ``forecast`` passes from each run to the next."""
        innovations(xt, self.decay[rows], self.scale[rows], self.gain[rows], forecast)

    def transposed(self, values: Floats) -> Floats:
        """W' times a vector."""
        copy = np.array(values, dtype=float)
        transposed(copy, self.decay, self.scale, self.gain)
        return copy
