"""One set of functions over the map, from the broadest to the finest.

Every coefficient's surface is a sum of these functions. A scale is a list of prior
variances for them, so trying another scale needs no new pass over the rows.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .._runtime.stored import stored

# Many sites are stood for by this many anchors for each function.
ANCHORS_PER_FUNCTION = 2.5
# An eigenvalue below this share of the largest is mostly rounding error.
ROUNDING = 1e-11
# Each scale is this many times as long as the next. A mixture reaches those between.
SCALE_RATIO = 2.0
# No scale spans fewer rows than this. A finer one could not be told from noise.
FEWEST_ROWS = 4
BLOCK_SITES = 4096


@stored("LAGRBasis")
@dataclass(frozen=True, eq=False)
class IsotropicBasis:
    """The leading eigenfunctions of a Matérn kernel, by Nyström's method.

    Over the fitted sites each has a mean of about zero and a variance of about one.
    Row m of ``spectra`` has their variances in a Gaussian random field of variance
    one, whose correlation at a distance d is exp(-d^2 / (2 lengths[m]^2)).
    """

    anchors: Floats
    projection: Floats
    means: Floats
    lengths: Floats
    spectra: Floats

    @classmethod
    def of(
        cls, sites: Floats, rank: int, rows: int, ranges: int | None = None
    ) -> IsotropicBasis:
        """With a number of ``ranges``, the fields have Matérn's correlation instead."""
        anchors, shares = _anchors(sites, math.ceil(ANCHORS_PER_FUNCTION * rank))
        distances = cdist(anchors, anchors)
        diameter, roots = distances.max(), np.sqrt(shares)
        kernel = _matern(distances / diameter)
        means = kernel @ shares
        centred = kernel - means - means[:, None] + means @ shares
        values, vectors = eigh(centred * roots * roots[:, None], driver="evd")
        rank = min(rank, int((values > ROUNDING * values[-1]).sum()))
        values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
        vectors = vectors * roots[:, None]
        vectors -= np.outer(shares, vectors.sum(axis=0))
        # Draws are dealt by function, so a sign must not be left to rounding.
        vectors *= np.where(np.sin(np.arange(len(shares))) @ vectors < 0, -1, 1)

        # The finest scale is about the spacing that so many functions can resolve.
        share = max(1 / rank, FEWEST_ROWS / rows)
        nearest = min(math.ceil(share * len(anchors) - 1e-9), len(anchors) - 1)
        finest = np.median(np.partition(distances, nearest, axis=1)[:, nearest])
        count = 1 + int(math.log(diameter / finest, SCALE_RATIO) + 1e-6)
        lengths = diameter / SCALE_RATIO ** np.arange(count)
        correlation = _gaussian
        if ranges:
            lengths, correlation = np.geomspace(diameter, finest, ranges), _matern
        spectra = np.array(
            [_variances(correlation(distances / h), vectors) for h in lengths]
        )
        projection = np.ascontiguousarray((vectors / values).T)
        return cls(anchors, projection, projection @ means, lengths, spectra)

    @property
    def rank(self) -> int:
        return len(self.means)

    def at(self, points: Floats) -> Floats:
        """Functions by points. The first is the constant, and the ``rank`` follow."""
        values = np.ones((1 + self.rank, len(points)))
        for part in blocks(len(points), BLOCK_SITES):
            kernel = _matern(cdist(self.anchors, points[part]) / self.lengths[0])
            values[1:, part] = self.projection @ kernel - self.means[:, None]
        return values


def _gaussian(distances: Floats) -> Floats:
    return np.exp(-(distances**2) / 2)


def _matern(distances: Floats) -> Floats:
    """Of smoothness 3/2. At a long range its eigenfunctions are like a spline's."""
    scaled = math.sqrt(3) * distances
    return (1 + scaled) * np.exp(-scaled)


def _variances(kernel: Floats, vectors: Floats) -> Floats:
    variances = np.maximum(np.einsum("ij,ij->j", vectors, kernel @ vectors), 0.0)
    return variances / variances.sum()


def _anchors(sites: Floats, count: int) -> tuple[Floats, Floats]:
    """At most ``count`` points, and the share of the sites that each stands for.

    They are the centres of cells. The cell with the greatest sum of squares is halved
    until there are enough, so towns get more than the country, but neither gets all.
    """
    if len(sites) <= count:
        return sites, np.full(len(sites), 1 / len(sites))
    unit = np.ptp(sites, axis=0).max()
    scaled = (sites - sites.mean(axis=0)) / unit
    cells = [(0.0, 0, np.arange(len(sites)))]
    for step in range(1, count):
        rows = heapq.heappop(cells)[2]
        for side, half in enumerate(_halves(scaled, rows)):
            squares = scaled[half].var(axis=0).sum() * len(half)
            heapq.heappush(cells, (-float(f"{squares:.6g}"), 2 * step + side, half))
    cells.sort(key=lambda cell: cell[1])
    sizes = np.array([len(cell[2]) for cell in cells])
    return np.array([sites[cell[2]].mean(axis=0) for cell in cells]), sizes / len(sites)


def _halves(points: Floats, rows: Ints) -> tuple[Ints, Ints]:
    """Split at the mean of the widest axis. On a grid, rounding must break no tie."""
    offsets = points[rows] - points[rows].mean(axis=0)
    spreads = offsets.std(axis=0)
    axis = int(np.argmax(spreads >= spreads.max() * (1 - 1e-6)))
    above = offsets[:, axis] > 1e-6 * spreads[axis]
    if above.all() or not above.any():
        above = np.arange(len(rows)) > 0
    return rows[~above], rows[above]
