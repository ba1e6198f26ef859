"""Random effects, from what the user wrote to terms of the formula."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...exceptions import FormulaError
from ..spec import Formula, RandomTerm, Variable
from .leaves import Leaf
from .variables import Reader

Product = tuple[Variable, ...]


class Written(NamedTuple):
    """A `RandomTerm` whose variables have no positions yet."""

    effects: Sequence[Product]
    factors: Product
    levels: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        effects = [_spelt(product, self.levels) or "1" for product in self.effects]
        effects = effects if () in self.effects else ["0", *effects]
        return f"({' + '.join(effects)} | {_spelt(self.factors)})"


def from_bar(
    effects: Sequence[Product],
    factors: Sequence[Product],
    correlated: bool,
    reader: Reader,
) -> list[Written]:
    """``a/b`` makes terms for ``a`` and ``a:b``, and ``||`` one for each column."""
    if correlated:
        return [Written(effects, product) for product in factors]
    columns = list(_columns(effects, reader))
    return [Written([e], product, own) for product in factors for e, own in columns]


def _columns(
    effects: Sequence[Product], reader: Reader
) -> Iterator[tuple[Product, tuple[str, ...]]]:
    """Each effect with each choice of its factors' levels, coded as a fixed one is."""
    present = {frozenset(effect) for effect in effects}
    for effect in effects:
        factors = [v for v in effect if reader.typed(v).is_factor]
        choices = [
            reader.typed(v).levels[frozenset(effect) - {v} in present :]
            for v in factors
        ]
        yield from ((effect, levels) for levels in itertools.product(*choices))
        present.update(frozenset(effect) - {v} for v in factors)


def from_smooth(leaf: Leaf, reader: Reader) -> list[Written]:
    """As in mgcv, the factors make the groups, and any numbers a slope.

    Each level of a factor in ``by`` has a variance of its own.
    """
    variables = tuple(filter(None, leaf.variables))
    factors = tuple(
        v for v in variables if len(variables) == 1 or reader.typed(v).is_factor
    )
    if not factors:
        raise FormulaError(
            f'With bs="re", none of {_spelt(variables)} is a factor. For a slope in x '
            "that differs by g, write (0 + x | g)."
        )
    slope = tuple(v for v in (*variables, leaf.by) if v and v not in factors)
    return from_bar([slope], [factors], False, reader)


def with_random(
    formula: Formula, written: Sequence[Written], reader: Reader
) -> Formula:
    """The slopes' variables join the formula's, and the groups follow them all."""
    slopes = [reader.typed(v) for own in written for p in own.effects for v in p]
    variables = list(formula.variables)
    names = {variable.name: j for j, variable in enumerate(variables)}
    for variable in slopes:
        if names.setdefault(variable.name, len(variables)) == len(variables):
            variables.append(variable)
    groups: dict[str, int] = {}
    for variable in (v for own in written for v in own.factors):
        if groups.setdefault(variable.name, len(variables)) == len(variables):
            variables.append(reader.as_factor(variable))
    if formula.response.name in names | groups:
        raise FormulaError(f"The response {formula.response.name} is also a predictor.")
    terms = {
        own.label: RandomTerm(
            own.label,
            tuple(groups[v.name] for v in own.factors),
            tuple(tuple(names[v.name] for v in product) for product in own.effects),
            own.levels,
        )
        for own in written
    }
    _refuse_repeats(list(terms.values()))
    return dataclasses.replace(
        formula, variables=tuple(variables), random=tuple(terms.values())
    )


def _refuse_repeats(terms: Sequence[RandomTerm]) -> None:
    seen: dict[object, str] = {}
    for term in terms:
        for effect in term.effects:
            key = frozenset(term.factors), frozenset(effect), term.levels
            if seen.setdefault(key, term.label) != term.label:
                raise FormulaError(
                    f"{seen[key]} and {term.label} have an effect in common, whose two "
                    "variances could not be told apart. A slope has an intercept with "
                    "it unless you write (0 + x | g)."
                )


def _spelt(product: Product, levels: Sequence[str] = ()) -> str:
    name = ":".join(variable.name for variable in product)
    return f"{name}[{', '.join(levels)}]" if levels else name
