"""What a formula means, as plain state: no data, no patsy object, no closure."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, NamedTuple

from .._runtime.stored import stored
from .._runtime.wording import suggestion

ColumnName = str | int | float


@stored("Variable")
class Variable(NamedTuple):
    """A column, or an expression in columns, that yields one number a row.

    A factor's numbers are positions in ``levels``. Dates and durations are in days,
    dates counted from 1970 in UTC.
    """

    name: str
    columns: tuple[ColumnName, ...]
    kind: str = "number"  # or "factor", "date", "duration"
    levels: tuple[str, ...] = ()
    code: str = ""  # empty for a plain column
    k: int | None = None
    periodic: tuple[float, float] | None = None

    @property
    def is_factor(self) -> bool:
        return self.kind == "factor"

    def spell(self, value: float) -> str:
        """One of the variable's numbers, as the user would write it."""
        if self.kind == "date":
            return str(date(1970, 1, 1) + timedelta(days=value))
        return self.levels[int(value)] if self.is_factor else f"{value:.3g}"


@stored("Term")
class Term(NamedTuple):
    """A product of variables, given by position, each either smooth or not."""

    label: str
    variables: tuple[int, ...]
    smooth: tuple[bool, ...]


@stored("Formula")
@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, expanded against the data.

    ``modifiers`` are the positions in ``variables`` of what follows the bar.
    ``functions`` holds whatever the formula borrowed from the caller's namespace.
    """

    text: str
    response: Variable
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    modifiers: tuple[int, ...] = ()
    offsets: tuple[Variable, ...] = ()
    intercept: bool = True
    functions: dict[str, Any] = field(default_factory=dict, metadata={"stored": False})

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.terms]

    def variables_in(self, terms: Iterable[int]) -> list[int]:
        """Positions of the variables that these terms use, each once."""
        return list(dict.fromkeys(v for j in terms for v in self.terms[j].variables))

    def columns_in(self, terms: Iterable[int]) -> list[ColumnName]:
        """The data columns that these terms use, each once."""
        used = (self.variables[v] for v in self.variables_in(terms))
        return list(dict.fromkeys(c for variable in used for c in variable.columns))

    def find_terms(self, labels: str | Iterable[str], option: str) -> tuple[int, ...]:
        """Positions of the terms that the user named in the option ``option``."""
        return find_labels(labels, self.labels, option)


def find_labels(
    wanted: str | Iterable[str], labels: Sequence[str], option: str
) -> tuple[int, ...]:
    names = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if not names:
        return ()
    known: dict[object, int] = {_loosely(x): j for j, x in enumerate(labels)}
    known |= {label: j for j, label in enumerate(labels)}
    found = set()
    for name in names:
        position = known.get(name, known.get(_loosely(name)))
        if position is None:
            raise ValueError(
                f"{option} names {name!r}, which is not a term of the model."
                + suggestion(name, labels)
            )
        found.add(position)
    return tuple(sorted(found))


def _loosely(label: str) -> frozenset[str]:
    """A label without its spaces, quoting, basis size and order of factors."""
    label = re.sub(r"""Q\((["'])(.*?)\1\)""", r"\2", label)
    return frozenset(re.sub(r"[\s`]|,\s*k\s*=\s*\d+", "", label).split(":"))
