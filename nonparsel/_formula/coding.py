"""Terms as the columns of a linear model, with factors as treatment contrasts."""

import itertools
from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints
from .spec import Formula, Term


@dataclass(frozen=True, eq=False)
class LinearTerms:
    """Columns without an intercept; term j owns ``starts[j]:starts[j + 1]``."""

    matrix: Floats
    names: tuple[str, ...]
    starts: Ints


def linear_terms(formula: Formula, x: Floats) -> LinearTerms:
    """Code every term, naming columns as patsy does: ``x``, ``g[T.b]``, ``x:g[T.b]``.

    A column is NaN in the rows where one of its variables is.
    """
    present = {frozenset(term.variables) for term in formula.terms}
    if formula.intercept:
        present.add(frozenset())
    columns, names, starts = [], [], [0]
    for term in formula.terms:
        pieces = [_pieces(formula, term, j, x[:, j], present) for j in term.variables]
        for combination in itertools.product(*pieces):
            names.append(":".join(name for name, _ in combination))
            columns.append(np.prod([values for _, values in combination], axis=0))
        starts.append(len(names))
        present.update(
            frozenset(term.variables) - {j}
            for j in term.variables
            if formula.variables[j].is_factor
        )
    matrix = np.column_stack(columns) if columns else np.empty((len(x), 0))
    return LinearTerms(matrix, tuple(names), np.array(starts, dtype=np.intp))


def coding_doubts(formula: Formula) -> list[str]:
    """R lets ``x:z`` stand in for ``x``, so its ``x:z + x:g`` has a slope too few."""
    is_factor = [variable.is_factor for variable in formula.variables]
    lines = [t for t in formula.terms if len(t.variables) > 1 and not any(t.smooth)]
    present = {frozenset(t.variables) for t in formula.terms} if lines else set()
    for place, term in enumerate(lines):
        for rest in (
            frozenset(term.variables) - {j} for j in term.variables if is_factor[j]
        ):
            holders = lines[:place] if rest not in present else ()
            extras = [{*t.variables} - rest for t in holders if rest <= {*t.variables}]
            if extras and not any(all(is_factor[j] for j in own) for own in extras):
                name = ":".join(formula.variables[j].name for j in sorted(rest))
                return [
                    f"{term.label} has an effect for every level, where R would leave "
                    f"out the first. Add {name} as a term, and the two agree."
                ]
    return []


def _pieces(
    formula: Formula, term: Term, j: int, values: Floats, present: set[frozenset[int]]
) -> list[tuple[str, Floats]]:
    variable = formula.variables[j]
    if not variable.is_factor:
        return [(term.label if len(term.variables) == 1 else variable.name, values)]
    # R's rule: drop the first level only where the term without the factor is in.
    contrast = frozenset(term.variables) - {j} in present
    missing = np.where(np.isnan(values), np.nan, 0.0)
    return [
        (f"{variable.name}[{'T.' * contrast}{level}]", (values == code) + missing)
        for code, level in enumerate(variable.levels)
        if code or not contrast
    ]
