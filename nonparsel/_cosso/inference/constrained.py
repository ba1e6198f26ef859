"""Make the intervals of a fit with constraints obey them too.

The reference model is that of the free curves, so tests and coverage are as theirs.
"""

from collections.abc import Callable

import numpy as np

from ..._formula import Design
from ..._inference import PointDraws
from ..._inference.intervals import Band
from ..._runtime.arrays import Floats
from ..._smooths.constraints import NodeConstraint
from ..constrained import constraints_of
from ..state import COSSOState
from .draws import Curves


def every_constraint(design: Design, state: COSSOState) -> dict[int, NodeConstraint]:
    """Those of the terms that were kept, or that are in doubt."""
    doubted = constraints_of(design, state.doubt.basis) if state.doubt else {}
    return doubted | constraints_of(design, state.basis)


def obeying(
    constraint: NodeConstraint, band_at: Callable[[Floats], Band], x: Floats, raw: Band
) -> Band:
    """A term's band at ``x``, with each limit the nearest curve that is allowed."""
    estimate, lower, upper = band_at(constraint.points(x.shape[1]))[:3]
    pairs = ((lower, -1), (upper, 1))
    limits = np.array([constraint.nearest(own, estimate, side) for own, side in pairs])
    limits, flag = constraint.at(limits, x), constraint.grid.flag
    if flag is not None:
        limits = np.where(x[:, flag] > 0, raw[1:3], limits)
    return raw._replace(lower=limits[0], upper=limits[1])


class MonotoneDraws:
    """Draws about the estimate, each monotone where the fit must be.

    Their quantiles are then monotone too. ``normals`` carry the estimate's distance
    from the draws' mean into their spread, as a calibrated interval does.
    """

    def __init__(
        self,
        constraints: dict[int, NodeConstraint],
        state: COSSOState,
        curves: Curves,
        normals: Floats,
        variables: int,
    ) -> None:
        self.normals, self.changes = normals[:, None], []
        for j, constraint in constraints.items():
            if sign := constraint.trend:
                x = constraint.points(variables)
                own = sign * self._about(state.term(j, x), curves.term(j).values(x))
                highest = np.maximum.accumulate(own, axis=1)
                lowest = np.minimum.accumulate(own[:, ::-1], axis=1)[:, ::-1]
                self.changes.append((constraint, sign * ((highest + lowest) / 2 - own)))

    def __call__(self, spread: PointDraws, x: Floats) -> PointDraws:
        draws = self._about(*spread)
        for constraint, change in self.changes:
            flag = constraint.grid.flag
            own = np.nan_to_num(constraint.at(change, x))
            draws += own if flag is None else np.where(x[:, flag] > 0, 0.0, own)
        found = PointDraws(spread.estimate, draws).like(spread)
        found.by_quantiles = True
        return found

    def _about(self, estimate: Floats, draws: Floats) -> Floats:
        centre = draws.mean(axis=0)
        return estimate + (draws - centre) + self.normals * (estimate - centre)
