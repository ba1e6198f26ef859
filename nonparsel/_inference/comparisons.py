"""Contrasts and slopes, as weighted sums of a row's predictions at a few points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._runtime.arrays import Floats
from .resampler import PointDraws

# A slope is taken between points this share of a variable's distinct values to either
# side, and at most this share of its range. That spans about ten nodes of a curve that
# is stored as straight pieces, and is within 0.5% of a full sine wave's derivative.
SLOPE_REACH = 0.025
# With no room for such a step, as outside the fitted range, this share of it is taken.
NO_ROOM = 1e-3
# The delta method takes central differences over this share of a move.
STEP = 1e-4


class Added(NamedTuple):
    """Dropped ``variables``, whose doubt is that of these ``terms`` were they added."""

    variables: tuple[int, ...] = ()
    terms: tuple[int, ...] = ()


class Comparison(NamedTuple):
    """``x`` is rows by points by variables; ``offset`` and ``weights``, rows by points.

    A slope is that of the linear predictor. If it is ``of_mean``, the chain rule is
    then applied at the row's first point. With ``as_means`` it takes the draws of the
    predictions, and not those of effects.
    """

    x: Floats
    offset: Floats
    weights: Floats
    is_slope: bool
    of_mean: bool
    added: Added
    as_means: bool = False

    def cases(self) -> Floats:
        """One array, which can be cut into blocks of rows."""
        return np.dstack([self.x, self.offset, self.weights])


def compare(
    linear: Callable[[Floats], PointDraws],
    terms: Callable[[Floats], PointDraws],
    added: Added,
    family: Family | None,
    is_slope: bool,
    cases: Floats,
) -> PointDraws:
    """Each row's comparison: of the mean, or with no family of the linear predictor."""
    x, offset, weights = cases[..., :-2], cases[..., -2], cases[..., -1]
    source = _predictors(linear, terms, added, x)
    estimate, draws = (eta + offset for eta in source)
    if family is None:
        return PointDraws(*(_combined(eta, weights) for eta in (estimate, draws))).like(
            source
        )

    def value(eta: Floats) -> Floats:
        if is_slope:
            return _combined(eta, weights) * family.mean_slope(eta[..., 0])
        return _combined(family.mean(eta), weights)

    inside = family.in_domain(estimate).all(axis=-1)
    found = by_delta_method(value, PointDraws(estimate, draws))
    return PointDraws(*(np.where(inside, values, np.nan) for values in found)).like(
        source
    )


def by_delta_method(value: Callable[[Floats], Floats], found: PointDraws) -> PointDraws:
    """Through a link itself, a few wild draws would set the whole spread."""
    centre = found.draws.mean(axis=0)
    change = STEP * (found.draws - centre)
    spread = (value(centre + change) - value(centre - change)) / (2 * STEP)
    return PointDraws(value(found.estimate), value(centre) + spread)


def _combined(values: Floats, weights: Floats) -> Floats:
    """Where the weights sum to zero, equal values give exactly zero."""
    differences = ((values - values[..., :1]) * weights).sum(axis=-1)
    return differences + values[..., 0] * weights.sum(axis=-1)


def _predictors(
    linear: Callable[[Floats], PointDraws],
    terms: Callable[[Floats], PointDraws],
    added: Added,
    x: Floats,
) -> PointDraws:
    def by_row(values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], *x.shape[:2])

    held = x.copy()
    held[..., added.variables] = x[:, :1, added.variables]
    source = linear(held.reshape(-1, x.shape[2]))
    estimate, draws = map(by_row, source)
    if added.terms:
        own = np.nan_to_num(terms(x.reshape(-1, x.shape[2])).draws).sum(axis=-1)
        draws = draws + by_row(own) - by_row(own)[..., :1]
    return PointDraws(estimate, draws).like(source)


def slope_steps(x: Floats, rates: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """How far each row goes back and forth along ``rates``, for a central difference.

    Moving the variables in a straight line makes the slope of any linear term exact,
    whatever its expression. A row inside the ``fitted`` range stays inside, since a
    curve may be held flat beyond it.
    """
    usual, back, forth = np.full((3, len(x)), np.inf)
    for j in np.flatnonzero(rates.any(axis=0)):
        values, moving = np.unique(fitted[:, j]), np.flatnonzero(rates[:, j])
        at, rate = x[moving, j], rates[moving, j]
        below, above = at - values[0], values[-1] - at
        outside = (below < 0) | (above < 0)
        limits = (
            _reach(values, at) * np.where(outside, NO_ROOM, 1),
            np.where(outside, np.inf, np.where(rate > 0, below, above)),
            np.where(outside, np.inf, np.where(rate > 0, above, below)),
        )
        for step, limit in zip((usual, back, forth), limits, strict=True):
            step[moving] = np.minimum(step[moving], limit / np.abs(rate))
    usual[np.isinf(usual)] = 1.0
    back, forth = np.minimum(usual, back), np.minimum(usual, forth)
    cornered = back + forth < NO_ROOM * usual
    back[cornered] = forth[cornered] = NO_ROOM * usual[cornered]
    return back, forth


def _reach(values: Floats, at: Floats) -> Floats:
    if len(values) <= 2:  # The data know nothing of what lies between two values.
        return np.full(len(at), np.ptp(values) or 1.0)
    ranks = np.linspace(0, 1, len(values))
    place = np.interp(at, values, ranks)
    low, high = (np.interp(place + s * SLOPE_REACH, ranks, values) for s in (-1, 1))
    return np.minimum((high - low) / 2, SLOPE_REACH * np.ptp(values))
