"""Sums, products and powers of terms.

A sum maps each product's sorted atoms, which identify it, to its atoms in the order
written. patsy's own evaluator recurses once for each ``+`` and cannot count a
product before it builds it, so it is not used.
"""

import itertools
import math
from collections.abc import Collection, Mapping

from ...exceptions import FormulaError

type Atom = tuple[int, bool]  # A variable's position, and whether it is smooth.
type Product = tuple[Atom, ...]
type Sum = dict[Product, Product]

INTERCEPT: Product = ()
MOST_PRODUCTS = 100_000
HIGHEST_POWER = 20


def single(atom: Atom) -> Sum:
    return {(atom,): (atom,)}


def add(left: Sum, right: Sum) -> Sum:
    """Add to ``left`` in place, so that a long sum takes linear time."""
    for key, product in right.items():
        left.setdefault(key, product)
    return left


def subtract(left: Sum, right: Sum) -> Sum:
    for key in right:
        left.pop(key, None)
    return left


def interact(left: Sum, right: Sum) -> Sum:
    _check_count(len(left) * len(right))
    result: Sum = {}
    for first, second in itertools.product(left.values(), right.values()):
        product = tuple(dict.fromkeys(first + second))
        result.setdefault(tuple(sorted(product)), product)
    return result


def cross(left: Sum, right: Sum) -> Sum:
    products = interact(left, right)
    return add(add(left, right), products)


def within(left: Sum, right: Sum) -> Sum:
    """R's ``%in%``: each of ``left`` times the product of all of ``right``."""
    return interact(left, _whole(right))


def nest(left: Sum, right: Sum) -> Sum:
    return add(left, interact(_whole(left), right))


def _whole(terms: Sum) -> Sum:
    whole = tuple(dict.fromkeys(atom for product in terms.values() for atom in product))
    return {whole: whole}


def power(base: Sum, exponent: int) -> Sum:
    if exponent > HIGHEST_POWER:
        raise FormulaError(
            f"The power {exponent} is over the limit of {HIGHEST_POWER}. A power of 2 "
            "gives all main effects and pairs."
        )
    orders = range(1, min(exponent, len(base)) + 1)
    _check_count(sum(math.comb(len(base), order) for order in orders))
    result: Sum = {}
    for order in orders:
        for chosen in itertools.combinations(base.values(), order):
            product = tuple(dict.fromkeys(itertools.chain(*chosen)))
            result.setdefault(tuple(sorted(product)), product)
    return result


def substituted(
    products: list[Product], parts: Mapping[int, list[int]]
) -> list[Product]:
    """With each variable that has ``parts`` replaced by each of them in turn."""
    if not parts:
        return products
    return [
        tuple(zip(variables, (smooth for _, smooth in product), strict=True))
        for product in products
        for variables in itertools.product(*(parts.get(j, [j]) for j, _ in product))
    ]


def without_self_products(terms: Sum, variables: Collection[int]) -> Sum:
    """As ``x:x`` is ``x``, so ``s(x):x`` is ``s(x)`` for these variables."""
    result: Sum = {}
    for whole in terms.values():
        product = tuple(
            (j, smooth)
            for j, smooth in whole
            if smooth or j not in variables or (j, True) not in whole
        )
        result.setdefault(tuple(sorted(product)), product)
    return result


def _check_count(count: int) -> None:
    if count > MOST_PRODUCTS:
        raise FormulaError(
            f"The formula expands to {count:,} terms, too large a model for memory: "
            f"the limit for interactions is {MOST_PRODUCTS:,}. Narrow the columns "
            "with screen() first, or name the interactions that you want."
        )
