"""What is left of a design without its rows: each column's distribution, by itself."""

from dataclasses import dataclass, replace
from operator import length_hint
from typing import Any, ClassVar, NoReturn

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.stored import stored
from ..exceptions import DataError
from .cells import Cells
from .design import Design
from .gaps import flag_term, gaps_in
from .spec import Formula, RandomTerm

# So many quantiles of a column place the axes of its plots.
QUANTILES = 201


class NoRows(DataError):
    """What was asked for needs the fitted rows, and the result has none."""

    def __init__(self, asked: str = "", is_explained: bool = True) -> None:
        """Unless it ``is_explained``, a caller may say better what was asked."""
        self.asked, self.is_explained = asked, is_explained and bool(asked)
        super().__init__(
            f"{asked or 'This'} needs the fitted rows, which this result does not "
            "hold: it was saved with data=False, or fitted to a Dask table. Where a "
            "table can be given, pass one."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NoRows, (self.asked, self.is_explained)


@stored("Outline")
@dataclass(frozen=True, eq=False)
class Outline:
    """Stands where a `Design` does, and raises `NoRows` for all that it lacks.

    A line of ``x`` is no row: each column has its own quantiles, as ``offset`` does.
    ``shares`` has those of each factor's or flag's values, and ``groupings`` the levels
    of each random term's groups.
    """

    has_rows: ClassVar[bool] = False

    formula: Formula
    x: Floats
    offset: Floats
    shares: tuple[Floats, ...]
    groupings: tuple[Ints, ...]
    notes: tuple[str, ...]
    weight_type: str | None

    @classmethod
    def of(cls, design: Design) -> Outline:
        formula, x = design.formula, design.x
        if any(length_hint(v) >= len(x) for v in formula.constants.values()):
            raise DataError(
                "The formula holds a value for each fitted row, so it cannot be kept "
                "without them. Put those values in a column of the data, and fit again."
            )
        shares = tuple(
            design.level_shares([j])[1]
            if variable.is_factor or j in formula.flags
            else np.empty(0)
            for j, variable in enumerate(formula.variables)
        )
        size = QUANTILES + 2 * max(map(len, shares), default=0)
        columns = np.zeros((size, x.shape[1]), order="F")
        for j, variable in enumerate(formula.variables):
            if j not in formula.flags:
                _outline_column(design, j, variable.is_factor, columns)
        groups = formula.groups and formula.groups._replace(levels=())
        return cls(
            replace(formula, groups=groups),
            columns,
            _quantiles(design.offset, size),
            shares,
            tuple(np.array(design.cells(term).levels) for term in formula.random),
            design.notes,
            design.weight_type,
        )

    def cells(self, term: RandomTerm) -> Cells:
        levels = self.groupings[self.formula.random.index(term)]
        x = np.zeros((levels.shape[1], self.x.shape[1]))
        x[:, term.factors] = levels.T
        return Cells(self.formula, term, x)

    def level_shares(self, variables: list[int]) -> tuple[Floats, Floats]:
        """As if the variables were independent, which only an interaction shows."""
        terms = self.formula.terms
        if not all(len(self.shares[j]) for j in variables) or any(
            len(set(term.variables) & set(variables)) > 1 for term in terms
        ):
            raise NoRows('unseen="average" for these columns')
        each = [self.shares[j] for j in variables]
        levels = np.indices([len(own) for own in each]).reshape(len(each), -1)
        shares = [own[codes] for own, codes in zip(each, levels, strict=True)]
        return levels.T.astype(float), np.prod(shares, axis=0)

    def __getattr__(self, name: str) -> NoReturn:
        is_lacking = name in Design.__dataclass_fields__ or name in vars(Design)
        raise NoRows() if is_lacking and name[0] != "_" else AttributeError(name)


def _quantiles(values: Floats, count: int) -> Floats:
    """With a third value if there is one, however rare, so as not to pass for two."""
    found = np.quantile(values, np.linspace(0, 1, count), method="lower")
    if len(np.unique(found)) == 2 and len(distinct := np.unique(values)) > 2:
        found[1] = distinct[1]
    return found


def _outline_column(design: Design, j: int, is_factor: bool, columns: Floats) -> None:
    """A factor has every level. Gaps are marked in a pattern of their term's own."""
    formula, values, size = design.formula, design.x[:, j], len(columns)
    if is_factor:
        levels = np.unique(values)
        columns[:, j] = np.append(levels, _quantiles(values, size - len(levels)))
    elif (flag := formula.flag_of(j)) is None:
        columns[:, j] = _quantiles(values, size)
    else:
        term = flag_term(formula, design.x, j)
        number = 1 + (len(formula.terms) + j if term is None else term)
        is_gap = np.append((number >> np.arange(24)) & 1, np.zeros(size - 24)) > 0
        seen = values[~gaps_in(formula, design.x, j)]
        columns[:, j], columns[:, flag] = np.median(seen), is_gap
        columns[~is_gap, j] = _quantiles(seen, size - int(is_gap.sum()))
