"""The first pass: enough rows of a Dask table to learn what its formula means."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from ..._formula import Formula, Variable, WideDesign
from ..._formula.data.table import Table
from ..._formula.evaluate.computing import inputs_of
from ..._formula.wide import COPIES
from ..._rows.sampling import least
from ..._runtime.caller import warn
from ..._saving.codec import Encoder
from ...exceptions import DataError, DataWarning, NonparselWarning
from .passes import Partitions

# So many rows are sampled, or fewer if they would have more cells. A table with no more
# rows is then all at hand.
SAMPLE_ROWS, SAMPLE_CELLS, FEWEST_ROWS = 20_000, 10_000_000, 1000
# The sums of a factor grow with the square of its levels.
MOST_LEVELS = 1000
# A dot that stands for columns, and a call that makes a factor of numbers.
DOT = re.compile(r"(?<![\w)\]'\"`])\.(?!\w)")
FACTOR = re.compile(r"\b(?:C|factor|relevel|droplevels|astype)\(")


@dataclass(frozen=True, eq=False)
class Look:
    """``sample`` has the rows with the least random ``keys``, in the table's order.

    ``witnesses`` has a row for each level and each end of a column. ``groups`` has the
    hashes of their labels.
    """

    rows: int
    sample: pd.DataFrame
    keys: NDArray[np.float64]
    witnesses: pd.DataFrame
    groups: list[NDArray[np.uint64]]

    @property
    def is_whole(self) -> bool:
        return len(self.sample) == self.rows


@dataclass(frozen=True, eq=False)
class _Looking:
    size: int
    factors: frozenset[Any]
    numbers: frozenset[Any]
    groups: Any

    def at(self, part: pd.DataFrame, number: int) -> Look:
        keys = np.random.default_rng([29, number]).random(len(part))
        labels = [] if self.groups is None else [group_keys(part[self.groups].dropna())]
        return self._cut(Look(len(part), part, keys, part, [*map(np.unique, labels)]))

    def both(self, a: Look, b: Look) -> Look:
        if not (a.rows and b.rows):  # An empty partition may have other dtypes.
            return a if a.rows else b
        sample, keys = _stacked(a.sample, b.sample), np.append(a.keys, b.keys)
        witnesses = _stacked(a.witnesses, b.witnesses)
        return self._cut(
            Look(a.rows + b.rows, sample, keys, witnesses, a.groups + b.groups)
        )

    def _cut(self, look: Look) -> Look:
        taken = least(look.keys, self.size)
        rows = (
            look.sample.take(taken),
            look.keys[taken],
            self._witnesses(look.witnesses),
        )
        return Look(look.rows, *rows, look.groups)

    def _witnesses(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Those with the fewest gaps, which are the likeliest to be fitted."""
        gaps = rows.isna().to_numpy().sum(axis=1, dtype=np.int32)
        order, found = np.argsort(gaps, kind="stable"), [np.empty(0, np.intp)]
        complete = order[
            : np.count_nonzero(gaps == gaps.min(initial=len(rows.columns)))
        ]
        for key in self.factors:
            try:
                is_first = ~rows[key].take(order).duplicated().to_numpy()
            except TypeError:  # It cannot be hashed, and the formula will refuse it.
                continue
            found.append(order[is_first][: MOST_LEVELS + 2])
        for key in self.numbers:
            values = rows[key].array
            values = values if len(complete) == len(rows) else values.take(complete)
            if not (lacking := values.isna()).all():
                if isinstance(rows[key].dtype, np.dtype) and not lacking.any():
                    values = np.asarray(values)  # Its argmin is far quicker.
                found.append(complete[[values.argmin(), values.argmax()]])
        return rows.take(np.unique(np.concatenate(found)))


def first_look(
    table: Partitions, formula: str, weights: Any, groups: Any, has_ends: bool = True
) -> Look:
    """At the columns that may be used. The predictors' ends need ``has_ends``."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, not {type(formula).__name__}.")
    meta = Table(table.table._meta)
    for option, name in (("weights", weights), ("groups", groups)):
        if name is not None and not isinstance(name, str | int):
            raise TypeError(
                f"With a Dask table, {option} must name one of its columns."
            )
        if name is not None:
            meta.position(name)
    named = {
        n for n in meta.names if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", formula)
    }
    used = set(meta.names) if DOT.search(formula) else named
    table = table.with_columns(used | {str(weights), str(groups)})
    dtypes, response = table.table.dtypes, formula.partition("~")[0]
    is_ordered = {
        key: (is_numeric_dtype(own) and not is_bool_dtype(own)) or own.kind in "mM"
        for key, own in dtypes.items()
    }
    called = named if FACTOR.search(formula) else set()
    looking = _Looking(
        int(np.clip(SAMPLE_CELLS // max(len(dtypes), 1), FEWEST_ROWS, SAMPLE_ROWS)),
        frozenset(
            key
            for key, own in is_ordered.items()
            if str(key) in (used if not own else called)
        ),
        frozenset(
            k
            for k, own in is_ordered.items()
            if own and (has_ends or str(k) in response)
        ),
        None if groups is None else meta.keys[meta.position(groups)],
    )
    look = table.merged(looking.at, looking.both, "Levels")
    _check_apart(look.groups, groups)
    # A misspelt name is then compared with every column.
    unread = [key for key in meta.keys if key not in dtypes.index]
    if unread:
        look.sample[unread] = look.witnesses[unread] = np.nan
    return look


def read_look(look: Look, read: Callable[[pd.DataFrame], WideDesign]) -> WideDesign:
    """The design of the sample and the witnesses, if all rows would read as it does."""
    if look.is_whole:
        return read(look.sample)
    wide, other = (
        quietly(partial(read, _stacked(look.witnesses, own)))
        for own in (look.sample, look.sample[::2])
    )
    formula = wide.formula
    codes = {v.name: v.code for v in _every_variable(other.formula)}
    changed = _changed_constants(formula, other.formula)
    for v in _every_variable(formula):
        is_fixed = codes.get(v.name, v.code) == v.code
        if (
            v.depends != "row"
            or not is_fixed
            or changed & {*re.findall(r"\w+", v.code)}
        ):
            raise DataError(
                f"{v.name} depends on other rows, which a partition of a Dask table "
                "does not have. Compute it as a column first."
            )
        if len(v.levels) > MOST_LEVELS:
            raise DataError(
                f"{v.name} has over {MOST_LEVELS:,} levels, which is too many with a "
                "Dask table. Leave it out, or pass it as groups=."
            )
    # A witness may be in the sample too, and copies may lie in other partitions.
    notes, doubts = (
        tuple(note for note in own if COPIES not in note)
        for own in (wide.notes, wide.doubts)
    )
    if doubts:
        warn(" ".join(doubts), DataWarning)
    return replace(wide, notes=notes, doubts=doubts)


def quietly[Value](call: Callable[[], Value]) -> Value:
    """What a sample would be warned of need not hold for the table."""
    with warnings.catch_warnings(action="ignore", category=NonparselWarning):
        return call()


def columns_of(formula: Formula, *others: Any) -> set[str]:
    names = {name for v in _every_variable(formula) for name in inputs_of(v)}
    return names | {str(name) for name in others if name is not None}


def _every_variable(formula: Formula) -> list[Variable]:
    found = formula.response, formula.trials, *formula.variables, *formula.offsets
    return [variable for variable in found if variable]


def group_keys(labels: pd.Series) -> NDArray[np.uint64]:
    """The same for a label in every partition, whatever dtype gaps have given it."""
    codes, distinct = pd.factorize(labels)
    values = np.asarray(distinct)
    if values.dtype.kind == "f" and np.array_equal(values, values.round()):
        values = values.astype(np.int64)
    return np.append(pd.util.hash_array(values), np.uint64(0))[codes]


def _check_apart(groups: list[NDArray[np.uint64]], name: Any) -> None:
    keys = np.sort(np.concatenate([np.empty(0, np.uint64), *groups]))
    if count := len(np.unique(keys[1:][keys[1:] == keys[:-1]])):
        raise DataError(
            f"{count:,} of the groups in {name!r} have rows in more than one "
            f"partition, and each must lie within one. Fit data.shuffle({name!r}), "
            "best after saving it."
        )


def _changed_constants(first: Formula, second: Formula) -> set[str]:
    def plain(formula: Formula, name: str) -> Any:
        encode = Encoder(repr)
        return repr(encode(formula.constants.get(name))), [*map(bytes, encode.arrays)]

    return {n for n in first.constants if plain(first, n) != plain(second, n)}


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """A category keeps the levels of both, where Dask does not know them all."""
    frames = [first, second]
    for key, dtype in first.dtypes.items():
        other = second.dtypes[key]
        if isinstance(dtype, pd.CategoricalDtype) and dtype != other:
            levels = dtype.categories.union(other.categories)
            both = pd.CategoricalDtype(levels, dtype.ordered)
            frames = [own.astype({key: both}) for own in frames]
    return pd.concat([own for own in frames if len(own)] or frames[:1])
