"""Limits that follow the likelihood, where it is far from normal.

Rows with no events bound their linear predictor from above only. A normal interval is
then far too long on that side, and too short on the other. So a limit is put where the
deviance has risen by the normal quantile squared, along the direction in which the
draws move with the quantity. That approximates its profile likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._families import Family, Response
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .._runtime.stored import stored

# A limit is sought between these multiples of its normal distance.
NEAREST, FARTHEST = 1 / 16, 4.0
# Over so short a move in every row's linear predictor, the deviance is quadratic.
SHORT_MOVE = 0.05
# The fewest rows that are merged into one.
POOL = 3
# These only trade time and memory.
BISECTIONS, BLOCK_POINTS = 5, 512


@stored("OneSidedRows")
@dataclass(frozen=True, eq=False)
class OneSidedRows:
    """Such rows at the draws' centre. ``weights`` are over the dispersion.

    ``deviations`` is draws by rows: each draw's linear predictor, less ``eta``.
    """

    family: Family
    y: Floats
    weights: Floats
    eta: Floats
    deviations: Floats

    def pooled(self) -> OneSidedRows | None:
        """With like rows merged, at their total curvature and gradient.

        A saved fit then holds no one row. Those with too few like them are left out.
        """
        family, y = self.family, Response(self.y)
        curvatures, residuals = family.working(y, self.eta)
        is_upper = family.is_probability & (self.eta > 0)
        pools = [
            rows[own]
            for rows in (np.flatnonzero(is_upper), np.flatnonzero(~is_upper))
            for own in _pools(self.deviations[:, rows].T)
        ]
        if not pools:
            return None
        shares = np.zeros((len(self.y), len(pools)))
        for k, rows in enumerate(pools):
            shares[rows, k] = (self.weights * curvatures)[rows] + 1e-300
        totals = shares.sum(axis=0)
        eta, residuals = np.array([self.eta, residuals]) @ (shares := shares / totals)
        mean = family.mean(eta)
        values = mean + residuals * family.mean_slope(eta)
        values = values.clip(0, 1 if family.is_probability else None)
        weights = totals / family.working(Response(values), eta)[0]
        return OneSidedRows(family, values, weights, eta, self.deviations @ shares)

    def reaches(self, draws: Floats) -> Callable[[Floats | float], Floats]:
        """From a normal score, to the standard errors down and up that stand for it."""
        values = draws.reshape(len(draws), -1)
        values = values - values.mean(axis=0)
        lengths = np.linalg.norm(values, axis=0) * np.sqrt(len(values) - 1)
        # How far each row moves as the quantity rises by one standard error.
        moves = values.T @ self.deviations / np.maximum(lengths[:, None], 1e-300)
        far = np.flatnonzero(np.abs(moves).max(axis=1) > SHORT_MOVE)

        def at(z: Floats | float) -> Floats:
            found = np.array(np.broadcast_to(z, (2, *draws.shape[1:])), dtype=float)
            for own in (far[part] for part in blocks(len(far), BLOCK_POINTS)):
                for reach, sign in zip(found.reshape(2, -1), (-1, 1), strict=True):
                    reach[own] = self._reach(sign * moves[own], reach[own])
            return found

        return at

    def _reach(self, moves: Floats, z: Floats) -> Floats:
        family, y, eta = self.family, Response(self.y), self.eta
        curvatures, residuals = family.working(y, eta)
        slope = 2 * moves @ (self.weights * curvatures * residuals)
        start = family.deviances(y, family.mean(eta))
        # The other rows and the prior have the rest of the curvature.
        share = moves**2 @ (self.weights * curvatures)

        def excess(logs: Floats) -> Floats:
            steps = z * np.exp(logs)
            mean = family.mean(eta + steps[:, None] * moves)
            rise = (family.deviances(y, mean) - start) @ self.weights + steps * slope
            rise = rise / np.maximum(share, 1) + np.maximum(1 - share, 0) * steps**2
            return np.log(np.clip(rise / z**2, 1e-100, 1e100))

        ends = np.log([NEAREST, FARTHEST])[:, None] + np.zeros(len(z))
        values, each = np.array([excess(end) for end in ends]), np.arange(len(z))
        for _ in range(BISECTIONS):
            found = excess(middle := ends.mean(axis=0))
            side = (found > 0).astype(np.intp)
            ends[side, each], values[side, each] = middle, found
        between = -values[0] / np.maximum(values[1] - values[0], 1e-12)
        return z * np.exp(ends[0] + np.clip(between, 0, 1) * (ends[1] - ends[0]))


def _pools(points: Floats) -> Iterator[Ints]:
    """The outermost point with its nearest, again and again (microaggregation)."""
    left = np.arange(len(points))
    while len(left) >= 2 * POOL:
        own = points[left]
        outermost = own[((own - own.mean(axis=0)) ** 2).sum(axis=1).argmax()]
        nearest = np.argsort(((own - outermost) ** 2).sum(axis=1), kind="stable")
        yield left[nearest[:POOL]]
        left = left[np.sort(nearest[POOL:])]
    if len(left) >= POOL:
        yield left
