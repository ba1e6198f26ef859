"""The effect modifiers as points whose distances are those of the user's metric."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints

METRICS = ("euclidean", "scaled", "haversine")
EARTH_RADIUS = 6371.0088  # km, the mean radius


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
        # One place gets one point, whichever longitude names it.
        at_pole = np.abs(modifiers[:, 1]) == 90
        lon = np.radians(np.where(at_pole, 0.0, modifiers[:, 0] % 360))
        lat = np.radians(modifiers[:, 1])
        return self.sphere * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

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


def longitude_span(longitudes: Floats) -> tuple[float, float]:
    """The middle and half-width of the shortest arc that holds these longitudes."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    middle = (ordered[widest] + gaps[widest] / 2) % 360 - 180
    return float(middle), float(180 - gaps[widest] / 2)


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points, in sorted order, and each row's position among them."""
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    new = np.ones(len(points), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(points), dtype=np.intp)
    places[order] = np.cumsum(new) - 1
    return ordered[new], places
