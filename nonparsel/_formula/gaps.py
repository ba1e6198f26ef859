"""Fill the gaps in predictors, in the same way for a fit and for new rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.arrays import Bools, Floats, Ints
from .copula.donors import RARE_LEVEL, Donors
from .copula.imputation import Imputation
from .copula.normal import Normal
from .evaluate.computing import inputs_of
from .spec import Formula, Term, Variable

# So many rows give a correlation to about 0.02, which costs a fill nothing to speak of.
SAMPLE_ROWS = 2000
GAP_LEVEL = "(missing)"
# Fewer gaps than this, in a rare share of the rows, say nothing of their own effect. A
# factor's likeliest levels then stand in for them, and are taken as known.
FEWEST_GAPS = 10


def imputable(formula: Formula) -> Bools:
    """The variables whose gaps may be filled: not locations, nor random groups."""
    never = [*formula.coordinates, *formula.grouping, *formula.flags]
    return ~np.isin(np.arange(len(formula.variables)), never)


def imputed(formula: Formula, x: Floats, flagged: bool) -> tuple[Formula, Floats]:
    """A fit's formula with its imputation and any flags, and ``x`` filled for it."""
    gaps = np.isnan(x)
    imputation = _fitted(formula, x, gaps)
    are_many = imputation.counts >= min(FEWEST_GAPS, RARE_LEVEL * len(x))
    variables = tuple(
        with_gap_level(variable) if variable.is_factor and many else variable
        for variable, many in zip(formula.variables, are_many, strict=True)
    )
    formula = replace(formula, variables=variables, imputation=imputation)
    if flagged:
        formula = _with_flags(formula, imputation, x)
    if formula.flags:
        first, shape = min(formula.flags), (len(formula.flags), len(x))
        x, gaps = (
            np.vstack([own.T[:first], np.zeros(shape, own.dtype), own.T[first:]]).T
            for own in (x, gaps)
        )
    fill(formula, x, gaps)
    return formula, x


def fill(formula: Formula, x: Floats, cells: Bools) -> None:
    """Fill these cells of ``x``, and set the flags of the variables that it has."""
    imputation, variables = formula.imputation, formula.variables
    assert imputation is not None
    levelled = np.array([variable.has_gap_level for variable in variables], dtype=bool)
    is_factor = np.array([variable.is_factor for variable in variables], dtype=bool)
    imputation.fill(x, cells & ~levelled, is_factor)
    for j in np.flatnonzero(levelled).tolist():
        x[cells[:, j], j] = len(variables[j].levels) - 1
    for j, flag in imputation.flags or ():
        x[:, flag] = np.where(np.isnan(x[:, j]), np.nan, cells[:, j])


def gaps_in(formula: Formula, x: Floats, j: int) -> Bools:
    """The rows of a filled ``x`` in which variable j is marked as missing."""
    if formula.variables[j].has_gap_level:
        return np.asarray(x[:, j] == len(formula.variables[j].levels) - 1)
    flag = formula.flag_of(j)
    return np.zeros(len(x), dtype=bool) if flag is None else x[:, flag] > 0


def flag_term(formula: Formula, x: Floats, j: int) -> int | None:
    """The term for variable j's gaps in the fitted ``x``, which others may share."""
    gaps, terms = gaps_in(formula, x, j), range(formula.written, len(formula.terms))
    same = (
        k for k in terms if np.array_equal(x[:, formula.terms[k].variables[0]], gaps)
    )
    return next(same, None) if formula.flag_of(j) is not None else None


@dataclass(frozen=True, eq=False)
class NewGaps:
    """New rows, of which only the ``cells`` that a prediction needs were filled."""

    formula: Formula
    x: Floats
    cells: Bools

    def completions(self, most: int) -> tuple[Ints, Iterator[Floats]]:
        """The rows that lack a variable with at ``most`` so many gaps in the fit.

        With them come those rows again and again, with likely values in those gaps,
        and any others filled to suit.
        """
        imputation = self.formula.imputation
        assert imputation is not None
        counts = imputation.counts
        rare = np.pad(counts <= most, (0, self.x.shape[1] - len(counts)))
        rows = np.flatnonzero((self.cells & rare).any(axis=1))
        cells = self.cells[rows]

        def each() -> Iterator[Floats]:
            given = np.where(cells, np.nan, self.x[rows])
            for x in imputation.completions(given, cells & rare) if len(rows) else ():
                fill(self.formula, x, cells & ~rare)
                yield x

        return rows, each()

    def moments(
        self, evaluate: Callable[[Floats], Floats], most: int
    ) -> tuple[Ints, Floats, Floats]:
        """Those rows, and a function's mean and variance over their completions."""
        rows, completions = self.completions(most)
        values = np.array([evaluate(x) for x in completions] or [np.empty(0)])
        return rows, values.mean(axis=0), values.var(axis=0)


def _fitted(formula: Formula, x: Floats, gaps: Bools) -> Imputation:
    """Columns are taken by name and rows by their values, so no order matters."""
    variables = formula.variables
    used = set(range(len(variables))) - set(formula.grouping)
    by_name = sorted(used, key=lambda j: variables[j].name)
    order = _row_order(x, by_name)
    alike: dict[tuple[object, ...], list[int]] = {}
    for j in by_name:
        key = *sorted(inputs_of(variables[j])), np.packbits(gaps[:, j]).tobytes()
        alike.setdefault(key, []).append(j)
    margins = []
    for own in alike.values():
        rows = _thinned(order[~gaps[:, own[0]][order]])
        if len(own) > 1:  # The one that tells most of the column leads.
            own.sort(
                key=lambda j: (-len(np.unique(x[rows, j])), len(variables[j].code))
            )
        is_factor = variables[own[0]].is_factor
        margins.append(Donors.of(tuple(own), x[rows[:, None], own], is_factor))
    sample, counts = x[_thinned(order)], gaps.sum(axis=0)
    z = np.hstack([np.empty((len(sample), 0)), *(m.scores_at(sample) for m in margins)])
    normal, unseen = Normal.fitted(z), np.isnan(z)
    totals = np.sum(normal.conditional(z)[1], axis=0, where=unseen)
    usual = np.where(totals > 0, totals / np.maximum(unseen.sum(axis=0), 1), 1.0)
    return Imputation(tuple(margins), normal, counts, usual)


def _row_order(x: Floats, columns: list[int]) -> Ints:
    """By a mixture of the columns on their unit scales, which only copies tie in."""
    shares = np.random.default_rng(0).uniform(1, 2, (len(columns), 2))
    mixture = np.zeros(len(x))
    for (share, in_gap), j in zip(shares, columns, strict=True):
        low, high = np.nanmin(x[:, j]), np.nanmax(x[:, j])
        unit = (x[:, j] - low) * (share / ((high - low) or 1.0))
        mixture += np.where(np.isnan(unit), -in_gap, unit)
    return np.argsort(mixture)


def _thinned(rows: Ints) -> Ints:
    return rows[:: -(-len(rows) // SAMPLE_ROWS)]


def with_gap_level(variable: Variable) -> Variable:
    level = GAP_LEVEL
    while level in variable.levels:
        level = f"({level})"
    return variable._replace(levels=(*variable.levels, level), has_gap_level=True)


def _with_flags(formula: Formula, imputation: Imputation, x: Floats) -> Formula:
    """The flags go before the random groups, and their terms after all others.

    A flag has no term if its rows are those of an earlier flag, of a factor's gaps, or
    of one value of a main effect that has two.
    """
    variables, counts = formula.variables, imputation.counts
    first = len(variables) - len(formula.grouping)
    numbers = [j for j in range(first) if counts[j] and not variables[j].is_factor]
    places = {j: first + k for k, j in enumerate(numbers)}
    flags, known, owners = [_flag(variables[j]) for j in numbers], set(), []

    def split(rows: Bools) -> bytes:
        return np.packbits(rows ^ rows[0]).tobytes()

    for term in formula.terms if numbers else ():
        j, *others = term.variables
        if not others and variables[j].has_gap_level:
            known.add(split(np.isnan(x[:, j])))
        elif not others and not counts[j]:
            low, high = x[:, j] == x[:, j].min(), x[:, j] == x[:, j].max()
            known |= {split(low)} if (low | high).all() else set()
    for j in sorted(numbers, key=lambda j: flags[places[j] - first].name):
        if (key := split(np.isnan(x[:, j]))) not in known:
            known.add(key)
            owners.append(places[j])
    terms = (Term(flags[j - first].name, (j,), (False,)) for j in sorted(owners))
    random = (
        term._replace(factors=tuple(j + len(flags) for j in term.factors))
        for term in formula.random
    )
    return replace(
        formula,
        variables=(*variables[:first], *flags, *variables[first:]),
        terms=(*formula.terms, *terms),
        random=tuple(random),
        imputation=replace(imputation, counts=counts[:first], flags=(*places.items(),)),
    )


def _flag(variable: Variable) -> Variable:
    """It is named for the column, where the variable has a gap just when that has."""
    inputs = inputs_of(variable)
    name = (
        inputs[0] if len(inputs) == 1 and variable.depends == "row" else variable.name
    )
    code = variable.code or f"Q({variable.name!r})"
    return Variable(f"is.na({name})", variable.columns, code=f"_is_na({code})")
