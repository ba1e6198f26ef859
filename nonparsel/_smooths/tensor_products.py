"""Each term as a block of columns, so that COSSO's penalty is a group lasso's.

An interaction's kernel is the product of its margins' kernels, so its eigenfunctions
are products of theirs. Those with the largest variances are kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import compress
from typing import cast

import numpy as np

from .._formula import Formula, Term
from .._penalized.blocks import Blocks
from .._rows import subsample
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .._runtime.stored import stored
from .margins import (
    Margin,
    factor_margin,
    linear_margin,
    periodic_margin,
    smooth_margin,
)
from .tables import NodeTable

# So many functions reproduce the tables of Lin and Zhang, which have up to 400 rows.
SMALLEST_DEFAULT, SMALL_TABLE = 12, 400
# About 1/9: the rate at which a very smooth curve's best degrees of freedom grow.
GROWTH = 0.11
# So many functions resolve some 25 waves. More is the user's choice, by k.
LARGEST_DEFAULT = 60
# So many rows fix each quantile to about half a percent.
KNOT_ROWS = 10_000
# Rows times columns evaluated at once, which should fit in the cache.
CHUNK_CELLS = 1 << 19

Present = dict[frozenset[int], list[frozenset[int]]]


@stored("COSSOComponent")
@dataclass(frozen=True, eq=False)
class Component:
    """Column c is the product over m of function ``picks[m, c]`` of ``margins[m]``.

    With a ``mixing``, each of its rows makes one column as a sum of those products.
    """

    margins: tuple[Margin | NodeTable, ...]
    picks: Ints
    mixing: Floats | None = None

    @property
    def size(self) -> int:
        return self.picks.shape[1] if self.mixing is None else len(self.mixing)

    @cached_property
    def variances(self) -> Floats:
        """The columns' mean squares, were the variables independent."""
        pairs = zip(self.margins, self.picks, strict=True)
        own = reduce(np.multiply, (margin.variances[picks] for margin, picks in pairs))
        return own if self.mixing is None else self.mixing**2 @ own

    def mixed(self, sums: Floats) -> Floats:
        """The columns' sums, from those of the products."""
        return sums if self.mixing is None else self.mixing @ sums

    def unmixed(self, beta: Floats) -> Floats:
        """The products' coefficients, from those of the columns in its last axis."""
        return beta if self.mixing is None else beta @ self.mixing

    @property
    def is_smooth(self) -> bool:
        return any(margin.is_smooth for margin in self.margins)


@stored("COSSOBasis")
@dataclass(frozen=True, eq=False)
class Basis:
    """Component k is part of term ``owners[k]``, which never falls.

    Each component has a variance of its own. A term may have several, or none.
    """

    components: tuple[Component, ...]
    owners: Ints

    @cached_property
    def layout(self) -> Blocks:
        return Blocks([component.size for component in self.components])

    def columns_of(self, term: int) -> slice:
        return slice(*self.layout.starts[self.owners.searchsorted([term, term + 1])])

    def take(self, chosen: Ints) -> Basis:
        return Basis(tuple(self.components[k] for k in chosen), self.owners[chosen])

    def beside(self, other: Basis) -> Basis:
        """These columns and then the other's, for sums. Its owners may fall."""
        owners = np.append(self.owners, other.owners)
        return Basis(self.components + other.components, owners)

    def chunks(self, rows: int) -> list[slice]:
        width = sum(component.size for component in self.components)
        return blocks(rows, max(CHUNK_CELLS // max(width, 1), 256))

    def matrix(self, x: Floats) -> Floats:
        """Rows by columns."""
        layout = self.layout
        matrix = np.empty((len(x), layout.width))
        evaluated: dict[Margin | NodeTable, Floats] = {}
        for j, component in enumerate(self.components):
            if len(component.margins) == 1:
                matrix[:, layout[j]] = component.margins[0](x)[:, component.picks[0]]
                continue
            product: Floats | float = 1.0
            for margin, picks in zip(component.margins, component.picks, strict=True):
                if margin not in evaluated:
                    evaluated[margin] = margin(x)
                product = product * evaluated[margin][:, picks]
            mixing, product = component.mixing, np.asarray(product)
            matrix[:, layout[j]] = product if mixing is None else product @ mixing.T
        return matrix

    def component(self, k: int, x: Floats, coefficients: Floats) -> Floats:
        """Component k at the rows of ``x``, for one or more vectors of coefficients."""
        margin, *others = self.components[k].margins
        if not others:
            used = self.components[k].picks[0]
            padded = np.zeros((len(margin.variances), coefficients[0].size))
            padded[used] = coefficients.reshape(len(used), -1)
            return margin.times(x, padded).reshape(len(x), *coefficients.shape[1:])
        alone = self.take(np.array([k]))
        values = np.empty((len(x), *coefficients.shape[1:]))
        for rows in alone.chunks(len(x)):
            values[rows] = alone.matrix(x[rows]) @ coefficients
        return values

    def term(self, j: int, x: Floats, coefficients: Floats) -> Floats:
        """``times`` for the components of term j alone."""
        own = np.arange(*self.owners.searchsorted([j, j + 1]))
        return self.take(own).times(x, coefficients[self.columns_of(j)])

    def times(self, x: Floats, coefficients: Floats) -> Floats:
        """``matrix(x) @ coefficients``, reading no variable whose terms are zero."""
        layout, total = self.layout, np.zeros((len(x), *coefficients.shape[1:]))
        for j in range(len(layout)):
            if coefficients[layout[j]].any():
                total += self.component(j, x, coefficients[layout[j]])
        return total


def stacked(parts: Sequence[Component]) -> Component:
    """The columns of one term's parts, side by side."""
    margins, picks = [], []
    for m in range(len(parts[0].margins)):
        tables = [cast(NodeTable, part.margins[m]) for part in parts]
        if all(table is tables[0] for table in tables):
            margins.append(tables[0])
            picks.append(np.concatenate([part.picks[m] for part in parts]))
            continue
        used = [np.unique(part.picks[m], return_inverse=True) for part in parts]
        pairs = list(zip(tables, used, strict=True))
        values = np.vstack([table.values[own] for table, (own, _) in pairs])
        variances = np.concatenate([table.variances[own] for table, (own, _) in pairs])
        starts = np.cumsum([0, *(len(own) for own, _ in used)])
        margins.append(replace(tables[0], values=values, variances=variances))
        picks.append(
            np.concatenate([a + b for a, (_, b) in zip(starts, used, strict=False)])
        )
    return Component(tuple(margins), np.array(picks))


def mixed(stack: Component, mixing: Floats, lead: Component) -> Component:
    """These sums of the columns of a ``stack``, named for the shape of one part."""
    margins = tuple(
        own if own.shape == named.shape else replace(own, shape=named.shape)
        for own, named in zip(tables_of(stack), tables_of(lead), strict=True)
    )
    if len(margins) > 1:
        used = mixing.any(axis=0)
        return Component(margins, stack.picks[:, used], mixing[:, used])
    values, variances = mixing @ margins[0].values[stack.picks[0]], stack.variances
    table = replace(margins[0], values=values, variances=mixing**2 @ variances)
    return Component((table,), np.arange(len(mixing))[None])


def tables_of(component: Component) -> tuple[NodeTable, ...]:
    return cast(tuple[NodeTable, ...], component.margins)


def default_size(rows: int) -> int:
    """Eigenvalues fall as m^-4, so the functions that data can resolve grow slowly."""
    size = round(SMALLEST_DEFAULT * (rows / SMALL_TABLE) ** GROWTH)
    return int(np.clip(size, SMALLEST_DEFAULT, LARGEST_DEFAULT))


def margin_sizes(formula: Formula, rows: int) -> list[int]:
    default = default_size(rows)
    return [variable.k or default for variable in formula.variables]


def most_columns(formula: Formula, sizes: list[int]) -> int:
    """A bound on the width of the basis, without building it."""
    widths = [max(len(variable.levels), 1) for variable in formula.variables]
    return sum(
        _smooth_columns(term, sizes) * math.prod(widths[j] for j in term.variables)
        for term in formula.terms
    )


def build_basis(formula: Formula, x: Floats, order: Ints, sizes: list[int]) -> Basis:
    """Knots come from rows evenly spread along ``order``, which spares a large sort."""
    sample = subsample(order, KNOT_ROWS, "strides")
    present = variable_sets(formula)
    margins: dict[tuple[int, bool, bool], Margin] = {}
    components = []
    for term in formula.terms:
        factors = []
        for j, smooth in zip(term.variables, term.smooth, strict=True):
            centred = smooth or is_centred(term, j, present)
            if (j, smooth, centred) not in margins:
                margins[j, smooth, centred] = _margin(
                    formula, j, x[:, j], sample, sizes[j], smooth, centred
                )
            factors.append(margins[j, smooth, centred])
        picks = leading_products(factors, _smooth_columns(term, sizes))
        components.append(Component(tuple(factors), picks))
    return Basis(tuple(components), np.arange(len(components)))


def variable_sets(formula: Formula) -> Present:
    """For each term's variables, those that are smooth in each such term."""
    present: Present = {frozenset(): [frozenset()]}
    for term in formula.terms:
        present.setdefault(frozenset(term.variables), []).append(_smooth_in(term))
    return present


def is_centred(term: Term, j: int, present: Present) -> bool:
    """As in R, s(x):g without s(x) also holds the curve common to all levels."""
    others = present.get(frozenset(term.variables) - {j}, [])
    return any(_smooth_in(term) <= smooth for smooth in others)


def has_margin(term: Term, j: int, present: Present) -> bool:
    """Whether the model has the term without its curve in variable j."""
    others = present.get(frozenset(term.variables) - {j}, [])
    return any(_smooth_in(term) - {j} <= smooth for smooth in others)


def _smooth_in(term: Term) -> frozenset[int]:
    return frozenset(compress(term.variables, term.smooth))


def _margin(
    formula: Formula,
    j: int,
    x: Floats,
    sample: Ints,
    size: int,
    smooth: bool,
    centred: bool,
) -> Margin:
    variable = formula.variables[j]
    if variable.is_factor:
        return factor_margin(j, x, len(variable.levels), centred)
    if not smooth:
        return linear_margin(j, x, centred)
    x = x if len(sample) == len(x) else np.append(x[sample], [x.min(), x.max()])
    if variable.periodic:
        return periodic_margin(j, x, size, variable.periodic)
    return smooth_margin(j, x, size)


def _smooth_columns(term: Term, sizes: list[int]) -> int:
    """12 functions for a curve go with 24 for a surface and 36 for a triple."""
    return (
        sum(
            sizes[j]
            for j, smooth in zip(term.variables, term.smooth, strict=True)
            if smooth
        )
        or 1
    )


def leading_products(margins: Sequence[Margin | NodeTable], count: int) -> Ints:
    """The ``count`` best products of the smooth margins, times all of the others."""
    if len(margins) == 1:
        return np.arange(len(margins[0].variances))[None]
    order = sorted(range(len(margins)), key=lambda m: not margins[m].is_smooth)
    picks, variances = np.empty((0, 1), dtype=np.intp), np.ones(1)
    for margin in (margins[m] for m in order):
        size = len(margin.variances)
        old, new = np.divmod(np.arange(len(variances) * size), size)
        picks = np.concatenate([picks[:, old], new[None]])
        variances = variances[old] * margin.variances[new]
        if margin.is_smooth and len(variances) > count:
            # Ties, which a grid design has, are kept together.
            kept = variances >= np.sort(variances)[-count] * (1 - 1e-6)
            picks, variances = picks[:, kept], variances[kept]
    return picks[np.argsort(order)]
