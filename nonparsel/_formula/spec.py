"""What a formula means, as plain state: no data, no patsy object, no closure."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._runtime.stored import stored
from .._runtime.wording import suggestion
from .copula.imputation import Imputation
from .data.geometry import Geometry
from .data.inputs import Input
from .data.table import ColumnName

# As a period, it stands for the range of the fitted rows until those are known.
OBSERVED_RANGE = (0.0, 0.0)
# As a level of a random effect's factor, it stands for any that the fit did not see.
NEW_GROUP = -1.0


@stored("FixedBasis")
class FixedBasis(NamedTuple):
    """An unpenalised spline: R's "ns" or "bs", or mgcv's "tp" or "cr".

    The inner ``knots`` and the ``ends`` are None until the rows have placed them.
    ``written`` is what followed the variable in R's call.
    """

    kind: str
    df: int
    degree: int = 3
    knots: tuple[float, ...] | None = None
    ends: tuple[float, ...] | None = None
    written: str = ""

    @property
    def is_from_splines(self) -> bool:
        return self.kind in ("ns", "bs")


@stored("Surface")
class Surface(NamedTuple):
    """An isotropic surface: "gp" or "sos", with any size that the user fixed."""

    kind: str
    k: int | None = None

    @property
    def on_sphere(self) -> bool:
        return self.kind == "sos"


@stored("Variable")
class Variable(NamedTuple):
    """A column, or an expression in columns, that yields one number a row.

    A factor's numbers are positions in ``levels``. Dates and durations are in days,
    dates counted from 1970 in UTC.

    A row's value ``depends`` on that "row" alone, on its "neighbours" as a lag does, or
    on the whole fitted "table", whose ``digest`` is then kept. Code that no fit has
    tried is "untested". A factor that ``has_gap_level`` has its gaps as its last level.
    With a ``basis``, that is its curve in every term.
    """

    name: str
    columns: tuple[ColumnName, ...]
    kind: str = "number"  # or "factor", "date", "duration", "survival"
    levels: tuple[str, ...] = ()
    code: str = ""  # empty for a plain column
    k: int | None = None
    periodic: tuple[float, float] | None = None
    depends: str = "row"
    digest: str = ""
    has_gap_level: bool = False
    constraint: tuple[str, ...] = ()
    basis: FixedBasis | None = None

    @property
    def is_factor(self) -> bool:
        return self.kind == "factor"

    @property
    def as_curve(self) -> str:
        if self.basis and self.basis.is_from_splines:
            return f"{self.basis.kind}({self.name}{self.basis.written})"
        return f"s({self.name})"

    def without_gap_level(self) -> Variable:
        levels = self.levels[: len(self.levels) - self.has_gap_level]
        return self._replace(levels=levels, has_gap_level=False)

    def spell(self, value: float) -> str:
        """One of the variable's numbers, as the user would write it."""
        if self.kind == "date":
            return str(date(1970, 1, 1) + timedelta(days=value))
        if self.is_factor:
            return self.levels[int(value)]
        return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


@stored("Term")
class Term(NamedTuple):
    """A product of variables, given by position, each either smooth or not.

    A ``surface`` is no product, but one function of its two variables.
    """

    label: str
    variables: tuple[int, ...]
    smooth: tuple[bool, ...]
    surface: Surface | None = None

    @property
    def order(self) -> int:
        """One for a main effect, which a surface is, and two for a pair."""
        return 1 if self.surface else len(self.variables)


@stored("RandomTerm")
class RandomTerm(NamedTuple):
    """Correlated effects for each combination of the ``factors``' levels.

    Each of ``effects`` is a product of variables, and the empty one is the intercept.
    All are given by position. With ``levels``, the one effect is that of a single level
    of each factor in its product.
    """

    label: str
    factors: tuple[int, ...]
    effects: tuple[tuple[int, ...], ...] = ((),)
    levels: tuple[str, ...] = ()


@stored("Formula")
@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, expanded against the data.

    ``modifiers`` are the positions in ``variables`` of what follows the bar.
    ``trials`` is the total of a response that was given as two counts. ``inputs`` says
    what the columns behind expressions and dates were. ``constants`` holds the data
    that expressions name, and ``functions`` whatever else they took from the caller.

    ``groups`` and ``time`` stand for those options. They are not among ``variables``,
    since no prediction needs them. ``geometry`` is the column of shapes whose centroids
    are two of the modifiers. ``imputation`` fills the gaps, under that option.
    Each combination of the levels of ``strata`` has a baseline hazard of its own.
    """

    text: str
    response: Variable
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    modifiers: tuple[int, ...] = ()
    offsets: tuple[Variable, ...] = ()
    intercept: bool = True
    trials: Variable | None = None
    inputs: tuple[Input, ...] = ()
    constants: dict[str, Any] = field(default_factory=dict)
    random: tuple[RandomTerm, ...] = ()
    groups: Variable | None = None
    time: Variable | None = None
    geometry: Geometry | None = None
    imputation: Imputation | None = None
    strata: tuple[Variable, ...] = ()
    functions: dict[str, Any] = field(default_factory=dict, metadata={"stored": False})

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.terms]

    @property
    def grouping(self) -> list[int]:
        """Positions of the random terms' factors. They come last, in no other term."""
        return list(dict.fromkeys(j for term in self.random for j in term.factors))

    @cached_property
    def flags(self) -> dict[int, int]:
        """Positions of the variables that mark gaps, each with that of its number."""
        pairs = self.imputation.flags if self.imputation else None
        return {flag: j for j, flag in pairs or ()}

    @cached_property
    def written(self) -> int:
        """The number of the user's terms. Those of the flags follow them."""
        return sum(term.variables[0] not in self.flags for term in self.terms)

    @property
    def had_gaps(self) -> bool:
        """Whether any were filled in the fitted rows."""
        return self.imputation is not None and bool(self.imputation.counts.any())

    @property
    def coordinates(self) -> list[int]:
        """Positions of the variables that are places: modifiers, and surfaces' own."""
        surfaces = (term for term in self.terms if term.surface)
        return [*self.modifiers, *(j for term in surfaces for j in term.variables)]

    def fixed_in(self, term: Term) -> dict[int, int]:
        """The variables that have a fixed basis in this term, each with its size."""
        curves = () if term.surface else compress(term.variables, term.smooth)
        return {j: basis.df for j in curves if (basis := self.variables[j].basis)}

    def is_smoothed(self, term: Term) -> bool:
        """Whether it has a curve or a surface whose smoothness is estimated."""
        return sum(term.smooth) > len(self.fixed_in(term))

    def flag_of(self, j: int) -> int | None:
        return self._flags_by_number.get(j)

    @cached_property
    def _flags_by_number(self) -> dict[int, int]:
        return {j: flag for flag, j in self.flags.items()}

    def variables_in(self, terms: Iterable[int]) -> list[int]:
        """Positions of the variables that these terms use, each once."""
        return list(dict.fromkeys(v for j in terms for v in self.terms[j].variables))

    def columns_in(self, terms: Iterable[int]) -> list[ColumnName]:
        """The data columns that these terms use, each once."""
        used = (self.variables[v] for v in self.variables_in(terms))
        return list(dict.fromkeys(c for variable in used for c in variable.columns))

    def find_terms(
        self, labels: bool | str | Iterable[str], option: str
    ) -> tuple[int, ...]:
        """Positions of the terms that the user named in the option ``option``.

        True is all that were written. A column's name stands for those in it alone.
        """
        if isinstance(labels, bool | np.bool_):
            return tuple(range(self.written if labels else 0))
        return find_labels(labels, self.labels, option, self._terms_in_column)

    def _terms_in_column(self, name: str) -> list[int]:
        columns = (self.columns_in([j]) for j in range(self.written))
        return [j for j, used in enumerate(columns) if list(map(str, used)) == [name]]


def find_labels(
    wanted: str | Iterable[str],
    labels: Sequence[str],
    option: str,
    otherwise: Callable[[str], list[int]] = lambda name: [],
) -> tuple[int, ...]:
    names = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if not names:
        return ()
    known: dict[object, list[int]] = {}
    for j, label in enumerate(labels):
        # poly(x, 2) stands for its columns, poly(x, 2)1 and poly(x, 2)2.
        for spelling in {label, re.sub(r"(?<=\))\d+(?=:|$)", "", label)}:
            known.setdefault(_loosely(spelling), []).append(j)
    known |= {label: [j] for j, label in enumerate(labels)}
    found = set()
    for name in names:
        positions = (
            known.get(name)
            or known.get(_loosely(name))
            or otherwise(name)
            or known.get(f"s({name})")
        )
        if not positions:
            raise ValueError(
                f"{option} names {name!r}, which is not a term of the model."
                + suggestion(name, labels)
            )
        found.update(positions)
    return tuple(sorted(found))


def _loosely(label: str) -> frozenset[str]:
    """A label without its spaces, quoting, basis and order of factors."""
    label = re.sub(r"""Q\((["'])(.*?)\1\)""", r"\2", label)
    label = re.sub(r"[\s`]", "", label).replace("^", "**").replace('"', "'")
    label = label.replace("%%", "%").replace("%/%", "//").replace("%in%", "in")
    label = re.sub(r"!(?!=)", "~", label)
    if label.startswith("I(") and re.search(
        r"[&|~%]", label
    ):  # It has gained brackets.
        label = re.sub(r"[()]", "", label)
    label = re.sub(r",k=\d+|,bs='\w+'|,fx=\w+|,periodic=\(.*?\)", "", label)
    return frozenset(re.sub(r",by=(.*)\)$", r"):\1", label).split(":"))
