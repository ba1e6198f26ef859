"""Lines and factors in the data's own units, coded and named as in statsmodels.

The basis centres and scales each variable. Here a term is first written as a table with
an axis for each variable: a factor's levels, or a line's value at zero and its slope.
The part at zero, or at the first level, then passes to the term without that variable.
"""

import itertools

import numpy as np

from ..._formula import Formula, Term
from ..._runtime.arrays import Floats, Ints
from ..._smooths.margins import Margin
from ..._smooths.tables import Features, NodeTable
from ..._smooths.tensor_products import Basis, is_centred, variable_sets

Variables = tuple[int, ...]


class Coding:
    """The intercept, and then the coefficients of each term that has no curve in it.

    ``owners`` has each one's term, and -1 for the intercept. Cox's model has none.
    """

    def __init__(self, formula: Formula) -> None:
        self.formula, self._present = formula, variable_sets(formula)
        self.terms = [j for j, term in enumerate(formula.terms) if not any(term.smooth)]
        self._by_variables = {
            tuple(sorted(formula.terms[j].variables)): j for j in self.terms
        }
        names = [self._names(formula.terms[j]) for j in self.terms]
        first = ["Intercept"] * (formula.response.kind != "survival")
        self.names = [*first, *itertools.chain.from_iterable(names)]
        self.owners: Ints = np.repeat([-1, *self.terms], [*map(len, [first, *names])])

    def coefficients(
        self,
        basis: Basis,
        centres: Floats,
        intercepts: Floats,
        betas: Floats,
        alone: bool = False,
    ) -> Floats:
        """A row for each row of ``betas``. Curves count as centred over the rows.

        With ``alone``, a term passes nothing to those within it.
        """
        curved = basis.layout.spread(~np.isin(basis.owners, self.terms))
        found = np.zeros((len(betas), len(self.names)))
        tables: dict[Variables, Floats] = {}
        for k in np.flatnonzero(np.isin(basis.owners, self.terms)).tolist():
            if (beta := betas[:, basis.layout[k]]).any():
                variables, table = self._table(basis, k, beta)
                tables[variables] = tables.get(variables, 0.0) + table
        for size in range(max(map(len, tables), default=0), 0, -1):
            for variables in [own for own in tables if len(own) == size]:
                j = self._by_variables.get(variables)
                if j is None and frozenset(variables) in self._present:
                    continue  # It is part of a curve in these variables.
                table, passed = self._split(j, variables, tables[variables])
                for fewer, part in () if alone else passed:
                    tables[fewer] = tables.get(fewer, 0.0) + part
                if j is not None:
                    own = self.formula.terms[j].variables[::-1]
                    table = table.transpose(0, *(1 + variables.index(v) for v in own))
                    places = slice(*self.owners.searchsorted([j, j + 1]))
                    found[:, places] = table.reshape(len(betas), -1)
        if not alone and -1 in self.owners:
            level = intercepts + betas[:, curved] @ centres[curved]
            found[:, 0] = level + tables.get((), 0.0)
        return found

    def _is_contrast(self, term: Term, v: int) -> bool:
        return is_centred(term, v, self._present)

    def _names(self, term: Term) -> list[str]:
        """As in patsy, the first variable's levels change fastest."""
        pieces = []
        for v in term.variables:
            variable, skip = self.formula.variables[v], self._is_contrast(term, v)
            name = term.label if len(term.variables) == 1 else variable.name
            levels = [f"{name}[{'T.' * skip}{level}]" for level in variable.levels]
            pieces.append(levels[skip:] if variable.is_factor else [name])
        return [":".join(own[::-1]) for own in itertools.product(*pieces[::-1])]

    def _table(self, basis: Basis, k: int, beta: Floats) -> tuple[Variables, Floats]:
        component = basis.components[k]
        pairs = zip(component.margins, component.picks, strict=True)
        ordered = sorted(pairs, key=lambda pair: pair[0].variable)
        table = np.zeros((len(beta), *(len(m.variances) for m, _ in ordered)))
        table[(slice(None), *(picks for _, picks in ordered))] = component.unmixed(beta)
        for margin, _ in ordered:
            table = np.tensordot(table, self._axis(margin), (1, 1))
        return tuple(margin.variable for margin, _ in ordered), table

    def _axis(self, margin: Margin | NodeTable) -> Floats:
        """The margin's functions at each level, or at zero and then their slopes."""
        variable = self.formula.variables[margin.variable]
        scaled = margin.grid if isinstance(margin, NodeTable) else margin
        assert not isinstance(scaled, Features)
        # Measured across the data, since zero may be far from them.
        points = scaled.origin + np.array([0.0, scaled.span])
        if variable.is_factor:
            points = np.arange(float(len(variable.levels)))
        shape = len(points), margin.variable + 1
        values = margin(np.broadcast_to(points[:, None], shape))
        if variable.is_factor:
            return values
        slope = (values[1] - values[0]) / (points[1] - points[0])
        return np.array([values[0] - slope * points[0], slope])

    def _split(
        self, j: int | None, variables: Variables, table: Floats
    ) -> tuple[Floats, list[tuple[Variables, Floats]]]:
        """The term's own coefficients, and the tables that it passes on."""
        table, passed, own = table.copy(), [], [slice(None)]
        for axis, v in enumerate(variables, 1):
            is_factor = self.formula.variables[v].is_factor
            term = None if j is None else self.formula.terms[j]
            if is_factor and term and not self._is_contrast(term, v):
                own.append(slice(None))
                continue
            along = np.moveaxis(table, axis, 0)
            passed.append((variables[: axis - 1] + variables[axis:], along[0].copy()))
            along[slice(None) if is_factor else 0] -= passed[-1][1]
            own.append(slice(1, None))
        return table[tuple(own)], passed
