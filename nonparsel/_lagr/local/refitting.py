"""The local fits at fixed locations, again and again under new row weights."""

import dataclasses

from ..._core.lagr import WindowFits
from ..._rows import clusters
from ..._runtime.arrays import Floats, Ints
from ..problem import LAGRProblem
from .estimator import Sample, fit_cluster, joined
from .neighbours import Bandwidth


class Refitter:
    """Finds the windows once, since no row weight moves them.

    With ``hold``, every refit keeps each window's penalty and terms as they are under
    the data's own weights.
    """

    def __init__(
        self, problem: LAGRProblem, centres: Floats, bandwidth: Bandwidth, hold: bool
    ) -> None:
        self.problem, self.groups = problem, clusters(centres)
        self.clusters = [
            problem.neighbours.cluster(centres[group], bandwidth)
            for group in self.groups
        ]
        self.held: list[WindowFits | None] = [None] * len(self.groups)
        if hold:
            self.held = [fits for fits, _, _ in self._fit(problem.sample)]

    def __call__(self, sample: Sample) -> tuple[WindowFits, Floats]:
        """The fit at each centre, and the hat value of each row at a centre."""
        return joined(self._fit(sample), self.groups, len(sample.y))

    def _fit(self, sample: Sample) -> list[tuple[WindowFits, Ints, Floats]]:
        model, neighbours = self.problem.model, self.problem.neighbours
        return [
            fit_cluster(sample, model, neighbours, cluster, held)
            for cluster, held in zip(self.clusters, self.held, strict=True)
        ]


def reweighted(sample: Sample, weights: Floats) -> Sample:
    return dataclasses.replace(sample, weights=sample.weights * weights)
