"""Which rows can fall in which windows, from a KD-tree.

Nearby centres form a cluster, and one query finds rows enough for all their windows.
The compiled core then weighs only those.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._core.neighbourhood import Window, window_radii
from ..._runtime.arrays import Floats, Ints
from ..._runtime.stored import stored

BANDWIDTH_TYPES = ("share", "neighbors", "distance")
# Below this many rows, looking at all of them is quicker than asking the tree.
FEW_ROWS = 1000

# In radii: where each kernel ends, where it falls to a half, and how far out a row
# still weighs enough to count as inside.
SUPPORT = {"epanechnikov": 1.0, "bisquare": 1.0, "gaussian": 8.5}
HALF_WIDTH = {"epanechnikov": 0.707, "bisquare": 0.541, "gaussian": 1.177}
INSIDE = {"epanechnikov": 1.0, "bisquare": 1.0, "gaussian": 3.0}


@stored("LAGRBandwidth")
class Bandwidth(NamedTuple):
    """A share of the rows, a number of neighbours or a radius, and its kernel."""

    kind: str
    value: float
    kernel: str


class Cluster(NamedTuple):
    """Nearby centres with their radii, and the rows that their windows can hold."""

    centres: Floats
    radii: Floats
    rows: Ints
    kernel: str


class Neighbours:
    """An index of the rows' points. ``sphere`` is as in `Space`."""

    def __init__(self, points: Floats, sphere: float) -> None:
        self.points = points
        self.sphere = sphere
        self._tree = cKDTree(points)
        self._every_row = np.arange(len(points))

    def distance_to(self, centres: Floats, k: int) -> Floats:
        """The distance from each centre to its k-th nearest row."""
        return self._along_surface(self._tree.query(centres, k=[k])[0][:, 0])

    def least_radius(self, centres: Floats, rows: int, kernel: str) -> Floats:
        """For each centre, the radius beyond which this many rows are inside."""
        return self.distance_to(centres, rows) / INSIDE[kernel]

    def diameter(self) -> float:
        """At least the greatest distance between two rows."""
        return float(self._along_surface(np.linalg.norm(np.ptp(self.points, axis=0))))

    def candidates(
        self, centres: Floats, bandwidth: Bandwidth, widening: float = 1
    ) -> Ints:
        """Rows that include every one with weight in these centres' windows."""
        count = len(self.points)
        k = math.ceil(bandwidth.value * (2 * count if bandwidth.kind == "share" else 1))
        if count <= FEW_ROWS or (bandwidth.kind != "distance" and 3 * k > count):
            return self._every_row
        hub = centres[((centres - centres.mean(axis=0)) ** 2).sum(axis=1).argmin()]
        spread = self._along_surface(np.sqrt(((centres - hub) ** 2).sum(axis=1).max()))
        radius = bandwidth.value
        if bandwidth.kind != "distance":
            # Every centre has k rows within this; as each weighs a half or more at
            # the radius below, their weights reach the share.
            radius = self.distance_to(hub[None], k)[0] + spread
            if bandwidth.kind == "share":
                radius /= HALF_WIDTH[bandwidth.kernel]
        reach = (SUPPORT[bandwidth.kernel] * widening * radius + spread) * (1 + 1e-8)
        rows = self._tree.query_ball_point(hub, reach, return_sorted=False)
        return np.sort(np.array(rows, dtype=np.intp))

    def cluster(
        self, centres: Floats, bandwidth: Bandwidth, widening: float = 1
    ) -> Cluster:
        """The windows about these centres, with their radii times ``widening``."""
        rows = self.candidates(centres, bandwidth, widening)
        radii = np.full(len(centres), widening * bandwidth.value, dtype=float)
        cluster = Cluster(centres, radii, rows, bandwidth.kernel)
        if bandwidth.kind == "distance":
            return cluster
        size = bandwidth.value * (len(self.points) if bandwidth.kind == "share" else 1)
        radii = window_radii(self.window(cluster), centres, bandwidth.kind, size)
        return cluster._replace(radii=widening * radii)

    def window(self, cluster: Cluster) -> Window:
        """One thread's window over the cluster's rows."""
        points = np.ascontiguousarray(self.points.take(cluster.rows, axis=0).T)
        return Window(points, cluster.kernel, self.sphere)

    def _along_surface(self, chord: Floats | np.floating) -> Floats:
        if not self.sphere:
            return np.asarray(chord)
        return 2 * self.sphere * np.arcsin(np.minimum(chord / (2 * self.sphere), 1))
