"""What dependence between rows costs a fit in windows.

A window's fit follows not only its own row's error, but every error that goes with
that one. The error of predicting a new group, or a new run of the series, exceeds the
fitted error by twice the trace of SV, where S is the smoother and V the errors'
covariance. So that trace takes the place of the degrees of freedom in the criterion.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.neighbourhood import window_rows
from ..._rows import Covariance, Dependence, subsample
from ..._runtime.arrays import Bools, Floats, Ints
from .neighbours import Bandwidth, Neighbours

# So many rows' windows give the trace to within a few percent.
SAMPLE_ROWS = 80
# Errors that alternate in sign make a degree of freedom cheaper, down to this.
MOST_RELIEF = 0.25


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """Over the dispersion, for rows with these working ``weights``."""

    dependence: Dependence
    covariance: Covariance
    weights: Floats

    def inflation(
        self,
        x: Floats,
        kept: Bools,
        rows: Ints,
        degree: int,
        neighbours: Neighbours,
        bandwidth: Bandwidth,
    ) -> float:
        """The trace of SV over that of S. Row ``rows[k]`` keeps ``kept[k]`` of x."""
        order = np.argsort(np.argsort(self.dependence.order)[rows])
        shared = own = 0.0
        for k in subsample(order, SAMPLE_ROWS).tolist():
            centre = neighbours.points[rows[k]]
            cluster = neighbours.cluster(centre[None], bandwidth)
            inside, kernel, offsets = window_rows(
                neighbours.window(cluster), centre, cluster.radii[0]
            )
            near = cluster.rows[inside]
            offsets = offsets[:, : degree * offsets.shape[1]]
            powers = np.c_[
                np.ones(len(near)), offsets / (np.abs(offsets).max(0) + 1e-300)
            ]
            design = x[near][:, kept[k], None] * powers[:, None]
            design = design.reshape(len(near), -1)
            weighted = design.T * kernel * self.weights[near]
            itself = near == rows[k]
            line = design[itself] @ np.linalg.pinv(weighted @ design, 1e-10) @ weighted
            covariances = self._between(rows[k], near) * self.weights[rows[k]]
            shared += float(line.sum(axis=0) @ covariances)
            own += float(line.sum(axis=0)[itself] @ covariances[itself])
        return max(shared / own, MOST_RELIEF) if own > 0 else 1.0

    def _between(self, row: int, others: Ints) -> Floats:
        (roots, serial), units = self.covariance, self.dependence.units
        correlations = (others == row).astype(float)
        if serial is not None:
            series, clock = self.dependence.times
            along = serial.share * serial.decays(np.abs(clock[others] - clock[row]))
            correlations += along * (series[others] == series[row]) * (others != row)
        found = correlations / np.sqrt(self.weights[others] * self.weights[row])
        return found + sum(r.item() ** 2 for r in roots) * (units[others] == units[row])
