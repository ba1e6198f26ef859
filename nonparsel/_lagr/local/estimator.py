"""Local regression at many locations, on plain arrays (Brooks 2015, chapter 2).

At each location the compiled core

1. weighs the rows by a kernel (``_core.neighbourhood``),
2. fits every covariate, with its slopes over the map (``_core.lagr_likelihood``),
3. penalises each covariate's group, the more the smaller that fit, and picks the
   penalty by an information criterion (``_core.lagr``).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np

from ..._core.lagr import WindowFits, fit_windows
from ..._core.lagr_likelihood import LocalLikelihood
from ..._families import Family, Response
from ..._rows import CLUSTER_SIZE, clusters
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import SERIAL, Runner, blocks
from .neighbours import Bandwidth, Cluster, Neighbours

# Multiplications in one task: some 20 ms.
TASK_WORK = 3e8


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a fit. ``x`` is in C order, and any intercept is its first column."""

    x: Floats
    y: Floats
    weights: Floats
    offset: Floats

    @cached_property
    def response(self) -> Response:
        return Response(self.y)


@dataclass(frozen=True)
class LocalModel:
    """What is fitted in each window. Group j is covariates starts[j]:starts[j + 1]."""

    family: Family
    starts: tuple[int, ...]
    penalised: tuple[bool, ...]
    intercept: bool = True
    degree: int = 1
    gamma: float = 2.0
    criterion: str = "aicc"
    standardize: bool = True
    overdispersed: bool = False  # counts and shares may vary more than their law

    def parameters(self, neighbours: Neighbours) -> int:
        """The number of coefficients in a window."""
        axes = neighbours.points.shape[1] - (neighbours.sphere > 0)
        return self.starts[-1] * (1 + self.degree * axes)


def fit_locations(
    sample: Sample,
    model: LocalModel,
    neighbours: Neighbours,
    bandwidth: Bandwidth,
    centres: Floats,
    runner: Runner = SERIAL,
) -> tuple[WindowFits, Floats]:
    """The fit at each distinct centre, and the hat value of each row at a centre."""
    groups = clusters(centres)
    per_task = _clusters_per_task(model, neighbours, bandwidth)
    tasks = [
        [centres[group] for group in groups[block]]
        for block in blocks(len(groups), per_task)
    ]
    work = partial(_fit_clusters, sample, model, neighbours, bandwidth)
    parts = chain.from_iterable(runner.map(work, tasks, "Local fits"))
    return joined(parts, groups, len(sample.y))


def fit_cluster(
    sample: Sample,
    model: LocalModel,
    neighbours: Neighbours,
    cluster: Cluster,
    held: WindowFits | None = None,
) -> tuple[WindowFits, Ints, Floats]:
    """The fits at nearby centres, with the rows that lie there and their hat values.

    Given ``held``, each window keeps the penalty and the groups that it has there.
    """
    data = (sample.x, sample.y, sample.weights, sample.offset)
    x, y, weights, offset = (values.take(cluster.rows, axis=0) for values in data)
    local = LocalLikelihood(neighbours.window(cluster), x, y, weights, offset, model)
    fits, leverage = fit_windows(local, cluster.centres, cluster.radii, model, held)
    own = np.flatnonzero(leverage)
    return fits, cluster.rows[own], leverage[own]


def joined(
    parts: Iterable[tuple[WindowFits, Ints, Floats]], groups: list[Ints], count: int
) -> tuple[WindowFits, Floats]:
    """The clusters' fits in the order of the centres, and each row's hat value."""
    found, leverage = [], np.zeros(count)
    for fits, rows, hat in parts:
        found.append(fits)
        leverage[rows] = hat
    order = np.argsort(np.concatenate(groups))
    fields = (np.concatenate(field)[order] for field in zip(*found, strict=True))
    return WindowFits(*fields), leverage


def kept_groups(model: LocalModel, coefficients: Floats) -> Bools:
    """Locations by groups: whether any of the group's coefficients is not zero."""
    nonzero = coefficients != 0
    return np.column_stack(
        [nonzero[:, a:b].any(axis=1) for a, b in pairwise(model.starts)]
    )


def kept_terms(model: LocalModel, coefficients: Floats) -> Bools:
    """The same, without the intercept."""
    return kept_groups(model, coefficients)[:, int(model.intercept) :]


def _fit_clusters(
    sample: Sample,
    model: LocalModel,
    neighbours: Neighbours,
    bandwidth: Bandwidth,
    task: list[Floats],
) -> list[tuple[WindowFits, Ints, Floats]]:
    return [
        fit_cluster(sample, model, neighbours, neighbours.cluster(centres, bandwidth))
        for centres in task
    ]


def _clusters_per_task(
    model: LocalModel, neighbours: Neighbours, bandwidth: Bandwidth
) -> int:
    rows = len(neighbours.points)
    inside = {"share": 2 * bandwidth.value * rows, "neighbors": bandwidth.value}
    width = model.parameters(neighbours) + 8
    work = (inside.get(bandwidth.kind, rows) + 100) * width**2
    work *= 4 if any(model.penalised) else 1
    work *= 1 if model.family.is_least_squares else 15
    return max(1, int(TASK_WORK / (CLUSTER_SIZE * work)))
