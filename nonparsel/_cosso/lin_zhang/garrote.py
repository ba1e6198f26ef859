"""The non-negative garrote, equation (14) of Lin and Zhang, for all budgets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints

# A term whose fitted values the active ones span this closely cannot enter.
COLLINEAR = 1e-9


@dataclass(frozen=True, eq=False)
class Garrote:
    """A piecewise linear path: at ``budgets[k]``, ``terms`` have ``knots[k]``.

    ``terms`` is in order of first entry, and ``entries`` has the budget at each.
    """

    count: int
    terms: Ints
    entries: Floats
    budgets: Floats
    knots: Floats

    def at(self, budget: float) -> Floats:
        """Every term's multiplier when they may sum to ``budget``."""
        theta = np.zeros(self.count)
        k = int(self.budgets.searchsorted(budget, side="right"))
        if k == len(self.budgets):
            theta[self.terms] = self.knots[-1]
        else:
            low, high = self.budgets[k - 1 : k + 1]
            share = (budget - low) / (high - low)
            theta[self.terms] = (1 - share) * self.knots[k - 1] + share * self.knots[k]
        return theta


def garrote_path(
    column: Callable[[int], Floats], target: Floats, free: Bools, most: int
) -> Garrote:
    """Minimise t'Gt - 2 target't over t >= 0 with sum(t) <= budget, by homotopy.

    ``column(j)`` is a column of G. Only ``free`` terms enter, ``most`` at the most.
    """
    count = len(target)
    most = min(most, int(free.sum()))
    slack, waiting = target.copy(), free.copy()
    active: list[int] = []
    theta, columns = np.zeros(count), np.empty((most, count))
    inverse = np.empty((most, most))
    entries: dict[int, float] = {}
    budgets, knots = [0.0], [(np.array(active, dtype=np.intp), np.empty(0))]
    level = top = float(slack.max(where=free, initial=0.0))
    entering: int | None = int(np.where(free, slack, -np.inf).argmax()) if top else None
    for _ in range(8 * most if top else 0):
        size = len(active)
        if entering is not None:
            if size == most:
                break
            waiting[entering] = False
            columns[size] = column(entering)
            if _border(inverse, columns[:size, entering], columns[size, entering]):
                active.append(entering)
                entries.setdefault(entering, budgets[-1])
                size += 1
        index = np.array(active, dtype=np.intp)
        direction = inverse[:size, :size].sum(axis=1)
        lag = 1 - (rates := direction @ columns[:size])
        # How far the multiplier can fall before each term enters, or leaves.
        steps = np.divide(
            level - slack,
            lag,
            out=np.full(count, np.inf),
            where=waiting & (lag > 1e-12),
        )
        falling = direction < 0
        steps[index[falling]] = -theta[index[falling]] / direction[falling]
        event = int(steps.argmin())
        step = min(max(steps[event], 0.0), level)
        theta[index] = np.maximum(theta[index] + step * direction, 0.0)
        slack -= step * rates
        level -= step
        finished = level <= 1e-14 * top
        entering = event if waiting[event] else None
        if entering is None and not finished:
            theta[event], waiting[event] = 0.0, True
            _remove(active, event, columns, inverse)
        budgets.append(max(float(theta.sum()), budgets[-1]))
        knots.append((index, theta[index]))
        if finished:
            break
    terms = np.array(list(entries), dtype=np.intp)
    places = np.zeros(count, dtype=np.intp)
    places[terms] = np.arange(len(terms))
    table = np.zeros((len(knots), len(terms)))
    for row, (index, values) in zip(table, knots, strict=True):
        row[places[index]] = values
    return Garrote(
        count, terms, np.array(list(entries.values())), np.array(budgets), table
    )


def _border(inverse: Floats, cross: Floats, square: float) -> bool:
    """Grow the active terms' inverse by one row, unless that row adds nothing."""
    size = len(cross)
    solved = inverse[:size, :size] @ cross
    rest = square - cross @ solved
    if not rest > COLLINEAR * square:
        return False
    inverse[:size, :size] += solved[:, None] * (solved / rest)
    inverse[size, :size] = inverse[:size, size] = -solved / rest
    inverse[size, size] = 1 / rest
    return True


def _remove(active: list[int], term: int, columns: Floats, inverse: Floats) -> None:
    place, size = active.index(term), len(active) - 1
    columns[place:size] = columns[place + 1 : size + 1]
    del active[place]
    inverse[:size, :size] = np.linalg.inv(columns[:size, active])
