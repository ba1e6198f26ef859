"""A random term at some rows: each one's group, and the values of its effects."""

import dataclasses
import itertools
import math

import numpy as np

from .._runtime.arrays import Floats, Ints
from .coding import linear_terms
from .spec import NEW_GROUP, Formula, RandomTerm, Term


class Cells:
    """The groups of a random term: those combinations of levels that ``x`` has."""

    def __init__(self, formula: Formula, term: RandomTerm, x: Floats) -> None:
        self.term, self._factors = term, list(term.factors)
        self.name = ":".join(formula.variables[j].name for j in term.factors)
        self._shape = [len(formula.variables[j].levels) for j in term.factors]
        self._keys = np.unique(self._keys_of(x))
        self._has_intercept = () in term.effects
        slopes = [
            Term(":".join(formula.variables[j].name for j in p), p, (False,) * len(p))
            for p in term.effects
            if p
        ]
        self._slopes = dataclasses.replace(
            formula, terms=tuple(slopes), intercept=self._has_intercept
        )
        self._used = _column_of(formula, term) if term.levels else slice(None)
        names = linear_terms(self._slopes, x[:0]).names[self._used]
        self.effects = ("Intercept",) * self._has_intercept + names

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def levels(self) -> tuple[Ints, ...]:
        """For each factor, its level in each group."""
        return np.unravel_index(self._keys, self._shape)

    def codes(self, x: Floats) -> Ints:
        """Each row's group, or -1 if that is new or unknown."""
        keys = self._keys_of(x)
        places = np.minimum(self._keys.searchsorted(keys), len(self) - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def values(self, x: Floats) -> Floats:
        """Rows by effects."""
        ones = np.ones((len(x), self._has_intercept + 0))
        return np.hstack([ones, linear_terms(self._slopes, x).matrix[:, self._used]])

    def _keys_of(self, x: Floats) -> Ints:
        levels = np.nan_to_num(x[:, self._factors], nan=NEW_GROUP).astype(np.intp)
        strides = [math.prod(self._shape[k + 1 :]) for k in range(len(self._shape))]
        return np.where((levels < 0).any(axis=1), -1, levels @ strides)


def _column_of(formula: Formula, term: RandomTerm) -> slice:
    """Among the columns of all levels, that of the term's own."""
    choices = [v.levels for j in term.effects[0] if (v := formula.variables[j]).levels]
    place = list(itertools.product(*choices)).index(term.levels)
    return slice(place, place + 1)


def has_its_levels(formula: Formula, term: RandomTerm) -> bool:
    """Whether the rows that were kept have the levels that the term is for."""
    factors = [v for j in term.effects[0] if (v := formula.variables[j]).levels]
    return all(level in v.levels for level, v in zip(term.levels, factors))  # noqa: B905
