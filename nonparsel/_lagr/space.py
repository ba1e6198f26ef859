"""The effect modifiers as points whose distances are those of the user's metric."""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._smooths.sphere import EARTH_RADIUS, longitude_span, on_earth

METRICS = ("euclidean", "scaled", "haversine")


@dataclass(frozen=True, eq=False)
class Space:
    """Points are ``(modifiers - origin) / scale``, or lie on the Earth's surface."""

    metric: str
    origin: Floats
    scale: Floats

    @classmethod
    def of(cls, modifiers: Floats, metric: str) -> Space:
        scale = np.ones(modifiers.shape[1])
        if metric == "scaled":
            scale = np.where(np.ptp(modifiers, axis=0) > 0, modifiers.std(axis=0), 1.0)
        return cls(metric, modifiers.min(axis=0), scale)

    @property
    def sphere(self) -> float:
        """The radius of the sphere that the points lie on, or 0 if they are flat."""
        return EARTH_RADIUS if self.metric == "haversine" else 0.0

    def points(self, modifiers: Floats) -> Floats:
        if not self.sphere:
            return np.ascontiguousarray((modifiers - self.origin) / self.scale)
        return on_earth(modifiers[:, 0], modifiers[:, 1])

    def confined(self, modifiers: Floats, observed: Floats) -> Floats:
        """The nearest values within the range of each observed modifier."""
        inside = np.clip(modifiers, observed.min(axis=0), observed.max(axis=0))
        if self.sphere:
            middle, reach = longitude_span(observed[:, 0])
            turn = (modifiers[:, 0] - middle + 180) % 360 - 180
            inside[:, 0] = np.where(
                np.abs(turn) <= reach + 1e-9,
                modifiers[:, 0],
                middle + np.sign(turn) * reach,
            )
        return inside


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points, in sorted order, and each row's position among them."""
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    new = np.ones(len(points), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(points), dtype=np.intp)
    places[order] = np.cumsum(new) - 1
    return ordered[new], places
