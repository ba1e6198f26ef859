"""Firth's (1993) adjustment: half an event for each direction that the data leave open.

A level or a region with no events, or with nothing else, sends its linear predictor
towards infinity. The likelihood is flat there, so its curvature says nothing of how far
back the truth may lie. The adjustment holds such a fit at a finite point.
"""

import dataclasses

import numpy as np

from .._families import Family, Response
from .._families.survival.cox import FirthCox
from .._runtime.arrays import Bools, Floats
from .working import Observations

# A row at the edge of the response's range is separated if its linear predictor has
# more than this variance. A level with one event has 1, and one with half an event 2.
SEPARATED = 1.5
# So many separated rows stand for all of them in the search for an interval's limits.
MOST_ROWS = 200


def at_edge(family: Family, response: Response) -> Bools:
    """The rows whose response only an infinite linear predictor would fit."""
    if family.is_survival:
        return ~response.events
    y = response.values
    return ((y == 0) | (y == 1) & family.is_probability) & (
        not family.has_additive_noise
    )


def with_half_events[Data: Observations](
    data: Data, added: Floats, mean: Floats | None = None
) -> Data:
    """Each row gains half of ``added`` in events, and as much in failures.

    ``added`` is its leverage times the dispersion. Given the ``mean``, an event of a
    count is worth its variance over that mean; otherwise it is worth one.
    """
    family, y = data.family, data.response.values
    if family.is_survival:
        return dataclasses.replace(
            data, family=FirthCox(added=added / 2 / data.weights)
        )
    if family.is_probability:
        weights = data.weights + added
        response = Response(y + added * (0.5 - y) / weights)
        return dataclasses.replace(data, response=response, weights=weights)
    worth = np.ones(len(y)) if mean is None else family.variance(mean) / mean
    response = Response(y + added / 2 * worth / data.weights)
    return dataclasses.replace(data, response=response)


def events_of(data: Observations) -> Floats:
    """The response as a count or a share, with what was added to it."""
    if not data.family.is_survival:
        return data.response.values
    added = data.family.added if isinstance(data.family, FirthCox) else 0.0
    return np.asarray(data.response.events + added, dtype=float)
