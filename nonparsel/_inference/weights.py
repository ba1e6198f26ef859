"""Random row weights. Each draw has its own stream, so it can be made anywhere."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .._runtime.stored import stored

SCHEMES = ("calibrated", "dirichlet", "clustered", "brooks")


@stored("Plan")
@dataclass(frozen=True)
class Plan:
    """What the user asked of the bootstrap.

    Without ``inclusion`` only intervals are wanted, so a method may skip selection.
    ``options`` is the method's own record, with whatever else shapes a draw that is
    made again after loading. Calibrated draws that were saved before format version 3
    lack ``is_centred``, and keep the intervals that they had.
    """

    draws: int = 200
    scheme: str = "calibrated"
    seed: int = 0
    inclusion: bool = True
    options: Any = None
    is_centred: bool = False


@stored("RowWeights")
@dataclass(frozen=True, eq=False)
class RowWeights:
    """Weights with mean one, dealt to the rows in ``order``.

    If the rows have ``units``, all the rows of a unit get one weight.
    """

    plan: Plan
    order: Ints
    units: Ints | None = None

    @property
    def count(self) -> int:
        """Of independent weights in a draw."""
        return len(self.order) if self.units is None else int(self.units.max()) + 1

    def __getitem__(self, draw: int) -> Floats:
        rows, rng = self.count, self.generator(draw, 0)
        # Brooks (2015) sums n flat Dirichlet vectors. One Dirichlet(n, ..., n) has the
        # same mean and nearly the same covariance, at a cost of n in place of n^2.
        shape = rows if self.plan.scheme == "clustered" else 1
        gammas = rng.standard_gamma(shape, rows)
        if self.units is not None:
            return (gammas / gammas.mean())[self.units]
        weights = np.empty(rows)
        weights[self.order] = gammas / gammas.mean()
        return weights

    def deviations(self, part: slice = slice(None)) -> NDArray[np.float32]:
        """These draws' weights less one, rows by draws, at half of the memory."""
        draws = range(self.plan.draws)[part]
        deviations = np.empty((len(self.order), len(draws)), dtype=np.float32)
        for place, draw in enumerate(draws):
            deviations[:, place] = self[draw] - 1
        return deviations

    def generator(self, draw: int, stream: int = 1) -> np.random.Generator:
        """For whatever else is random in a draw. Stream 0 makes the weights."""
        return np.random.default_rng([self.plan.seed, int(draw), stream])

    def normals(self, count: int, key: int = 0) -> Floats:
        """Draws by ``count`` standard normals, with a mean of exactly zero.

        As many columns as the draws allow also have exactly the identity for their
        covariance, so an interval that is linear in them has no Monte Carlo error.
        """
        draws = self.plan.draws
        noise = self.generator(key, 2).standard_normal((count, draws)).T
        noise -= noise.mean(axis=0)
        for part in blocks(count, draws - 1):
            q, r = np.linalg.qr(noise[:, part])
            noise[:, part] = q * np.sign(r.diagonal()) * math.sqrt(draws - 1)
        return noise

    @property
    def stretch(self) -> float:
        """What brings the draws' spread about their mean up to the sampling error's."""
        return math.sqrt(self.count) if self.plan.scheme == "clustered" else 1.0
