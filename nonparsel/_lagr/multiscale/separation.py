"""The fit of constant coefficients, and what is done if it has no maximum."""

from dataclasses import replace

import numpy as np

from ..._families import Family
from ..._penalized import Observations, firth
from ..._runtime.arrays import Bools, Floats
from ..local.estimator import Sample
from .equations import Prior, Sites
from .scoring import SurfaceFit, SurfaceRegression

# A row whose response is at the end of its range, and is fitted this closely as a share
# of the responses' mean, shows that a coefficient is running away.
RUNAWAY = 1e-7
# Half an event shrinks such a coefficient to less than this share of where it ran to.
SHRUNK = 0.5
# Fewer events than this in all cannot show how a coefficient varies.
FEWEST_EVENTS = 10


def events(sample: Sample, family: Family) -> float:
    """The total count, or the rarer of successes and failures; infinite for others."""
    if family.has_dispersion:
        return np.inf
    kinds = [sample.y, 1 - sample.y][: 1 + family.is_probability]
    # Under small weights, a row with an event still counts as one.
    return min(max(float(sample.weights @ k), int(np.count_nonzero(k))) for k in kinds)


def with_half_events(
    sample: Sample, family: Family, dispersion: tuple[float, float]
) -> tuple[Sample, SurfaceFit, Bools]:
    """The sample, its fit by constants, and which of them had no finite estimate.

    Where one has none, as for a level with no events, the responses are changed.
    """
    plain = _constant_fit(sample, family, dispersion)
    mu = family.mean(sample.x @ plain.surfaces[:, 0] + sample.offset)
    ends = firth.at_edge(family, sample.response)
    runaway = ends & (np.abs(sample.y - mu) < RUNAWAY * (sample.y.mean() or 1))
    if not runaway.any():
        return sample, plain, np.zeros(sample.x.shape[1], dtype=bool)
    sample = replace(sample, y=half_events(sample, family))
    mended = _constant_fit(sample, family, dispersion)
    shrunk = np.abs(mended.surfaces) < SHRUNK * np.abs(plain.surfaces) - 1e-3
    return sample, mended, shrunk[:, 0] | (not shrunk.any())


def half_events(sample: Sample, family: Family) -> Floats:
    """The responses, with half an event a coefficient spread over them by leverage.

    That is Firth's correction, with the leverages of least squares.
    """
    left, sizes, _ = np.linalg.svd(
        sample.x * np.sqrt(sample.weights)[:, None], full_matrices=False
    )
    leverages = (left[:, sizes > 1e-9 * sizes[0]] ** 2).sum(axis=1)
    data = Observations(sample.response, sample.weights, sample.offset, family)
    return firth.with_half_events(data, leverages).response.values


def _constant_fit(
    sample: Sample, family: Family, dispersion: tuple[float, float]
) -> SurfaceFit:
    rows, count = sample.x.shape
    nowhere = Sites(np.ones((1, 1)), np.zeros(rows, dtype=np.intp), np.empty((0, 0)))
    level = np.full(rows, family.start(sample.response, sample.weights, sample.offset))
    start = np.linalg.lstsq(sample.x, level, rcond=None)[0][:, None]
    prior = Prior(np.ones(count, dtype=bool), np.empty((count, 0)))
    ranks = np.zeros(count, dtype=np.intp)
    return SurfaceRegression(sample, nowhere, dispersion).score(
        start, family, prior, ranks
    )
