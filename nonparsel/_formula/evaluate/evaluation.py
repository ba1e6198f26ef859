"""Compute an expression's stored code, and find which of its rows are missing."""

import ast
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats
from ..data.columns import NUMBERS, as_floats, kind_of, plain_column
from ..data.inputs import level_name, level_names
from ..data.values import read_values

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
# Calls that ask where the gaps are. The formula then decides what those rows get.
GAP_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
# Calls that fill or move gaps: a row is missing just where the result is.
GAP_SETTERS = {
    *("fillna", "nan_to_num", "combine_first", "replace", "fmax", "fmin"),
    *("ffill", "bfill", "interpolate", "shift", "diff", "_own_gaps"),
    *("_is_na", "_is_in"),
}
# Calls that make gaps on purpose, besides those of their arguments.
GAP_MAKERS = {"where", "mask", "cut", "to_numeric", "extract"}

Read = Callable[[str], pd.Series]


def as_series(values: Any) -> pd.Series:
    return plain_column(pd.Series(values))


def joint_names(columns: Sequence[Any]) -> pd.Series:
    """One name for each combination of values, or NaN."""
    first, *others = (level_names(as_series(column)) for column in columns)
    for names in others:
        first = first + "\x1f" + names
    return first


def _factor(
    values: Any, first: Sequence[Any] = (), labels: Sequence[str] = ()
) -> pd.Series:
    """Levels that are named in ``first`` lead, in that order, under any ``labels``."""
    if len(labels):
        names, labelled = level_names(as_series(values)), dict(zip(first, labels))  # noqa: B905
        # A level that has no label must not pass for one that has.
        values = names.map(
            lambda name: labelled.get(name, f"{name} (no label)"), na_action="ignore"
        )
        first = list(dict.fromkeys(labels))
    column = pd.Series(values).astype("category")
    if not len(first):
        return column
    places = {level_name(level): j for j, level in enumerate(first)}
    order = sorted(
        column.cat.categories, key=lambda v: places.get(level_name(v), len(places))
    )
    return column.cat.reorder_categories(order)


def _numbers(values: Any) -> pd.Series:
    """As floats, with dates and durations in days."""
    column = as_series(values)
    if kind_of(column) in ("date", "period", "duration"):
        return pd.Series(read_values(column, "").numbers)
    return pd.Series(as_floats(column))


def _is_in(values: Any, members: Any) -> pd.Series:
    """R's ``%in%``, for which 4 is "4", and a gap is a member only if one is listed."""
    column, members = as_series(values), list(np.ravel(np.array(members, dtype=object)))
    if kind_of(column) == "date":
        return column.isin(pd.to_datetime(members).tz_localize(column.dt.tz))
    if kind_of(column) == "boolean":
        column = _numbers(column)
    names = [level_name(int(m) if isinstance(m, bool) else m) for m in members]
    found = level_names(column).isin(names)
    return found.where(column.notna(), any(map(pd.isna, members)))


def _orthogonal(values: Any, degree: int) -> Floats:
    """Coefficients, highest first, of the polynomial that R's poly() gives."""
    x = np.asarray(values, dtype=float)
    x = x[np.isfinite(x)]
    if len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    triangle = np.linalg.qr(np.vander(x, degree + 1, increasing=True)).R
    return (np.linalg.inv(triangle)[:, -1] * np.sign(triangle[-1, -1]))[::-1]


NAMESPACE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ELEMENTWISE},
    "np": np,
    "pd": pd,
    "inf": np.inf,
    "nan": np.nan,
    "I": lambda values: values,
    "C": _factor,
    # Saved code names these, so they are part of the file format.
    "_own_gaps": lambda values: values,
    "_is_na": pd.isna,
    "_is_in": _is_in,
    "_numbers": _numbers,
    "_orthogonal": _orthogonal,
    "_lookup": lambda table, *keys: joint_names(keys).map(table),
}


class Computed(NamedTuple):
    """``gaps`` are missing whatever the value; ``excused`` only if the value is."""

    value: Any
    gaps: Bools
    excused: Bools


def called_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def callee(node: ast.AST) -> str | None:
    """The last name of the function or method that the node calls."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return called_name(node)


def columns_of(node: ast.AST) -> list[str]:
    """The columns that stored code reads, each once, from left to right."""
    if isinstance(node, ast.Call) and called_name(node) == "Q":
        return [str(a.value) for a in node.args[:1] if isinstance(a, ast.Constant)]
    found = (name for part in ast.iter_child_nodes(node) for name in columns_of(part))
    return list(dict.fromkeys(found))


def parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def is_per_row(value: Any, rows: int) -> bool:
    arrays = list | np.ndarray | pd.Series | pd.Index | pd.DataFrame
    if not isinstance(value, arrays | pd.api.extensions.ExtensionArray):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == rows


def evaluate(code: str, read: Read, names: Mapping[str, Any], rows: int) -> Computed:
    """Run the code on the plain columns that ``read`` gives.

    Much code fails on a gap in text or booleans. Such a row is missing in the end, so
    the code gets a second try with another row's value in the gap.
    """
    try:
        return _run(code, read, names, rows, fill=False)
    except Exception as error:
        try:
            again = _run(code, read, names, rows, fill=True)
        except Exception:
            raise error from None
        if not is_per_row(again.value, rows):
            raise
        return again


def _run(
    code: str, read: Read, names: Mapping[str, Any], rows: int, fill: bool
) -> Computed:
    def column(name: str, whole: bool = False) -> pd.Series:
        values = read(name)
        if kind_of(values) not in NUMBERS:
            return values.copy()
        return _whole(values) if whole else pd.Series(as_floats(values), copy=True)

    tracker = _GapTracker(rows, fill)
    scope = {**names, **NAMESPACE, "Q": column, "_gaps": tracker}
    with np.errstate(all="ignore"):
        value = eval(_compiled(code), scope)
    return Computed(value, tracker.gaps, tracker.excused)


class _GapTracker:
    """As in R, a gap spoils a row only if the row's value rests on it."""

    def __init__(self, rows: int, fill: bool) -> None:
        self.rows, self.fill = rows, fill
        self.gaps, self.excused = np.zeros((2, rows), dtype=bool)

    def watch(self, values: Any, tested: bool) -> Any:
        if not is_per_row(values, self.rows) or np.ndim(values) > 1:
            return values
        missing = np.asarray(pd.isna(values))
        (self.excused if tested else self.gaps)[missing] = True
        if self.fill and not tested and 0 < missing.sum() < self.rows:
            values = pd.Series(values)
            return plain_column(values.fillna(values.dropna().iloc[0]))
        return values

    def where(self, *parts: Callable[[], Any]) -> Any:
        """A gap in the branch that a row does not take is no gap."""
        (test, unknown), (yes, yes_gaps), (no, no_gaps) = map(self._apart, parts)
        branches = np.asarray(yes), np.asarray(no)
        if len({branch.dtype.kind in "US" for branch in branches}) > 1:
            yes, no = (branch.astype(object) for branch in branches)  # NaN is no text.
        value = np.where(test, yes, no)
        if np.shape(test) == (self.rows,):
            self.gaps |= unknown | np.where(test, yes_gaps, no_gaps)
        else:
            self.gaps |= unknown | yes_gaps | no_gaps
        return value

    def logic(self, decisive: bool, *parts: Callable[[], Any]) -> Any:
        """``|`` if one True is ``decisive``, and ``&`` if one False is."""
        (left, left_gaps), (right, right_gaps) = sides = list(map(self._apart, parts))
        open_rows = left_gaps | right_gaps
        for value, gaps in sides if open_rows.any() else ():
            if (
                np.shape(value) == (self.rows,)
                and kind_of(as_series(value)) == "boolean"
            ):
                open_rows &= gaps | (as_floats(as_series(value)) != decisive)
        self.gaps |= open_rows
        return left | right if decisive else left & right

    def _apart(self, part: Callable[[], Any]) -> tuple[Any, Bools]:
        """A part's value and its own gaps, which are not yet counted."""
        before, self.gaps = self.gaps, np.zeros(self.rows, dtype=bool)
        value = part()
        own, self.gaps = self.gaps, before
        return value, own


def _whole(column: pd.Series) -> pd.Series:
    """Integers with all of their digits, even beside gaps and fractions."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.astype(np.uint64 if column.dtype == np.uint64 else np.int64)
    values = [
        np.nan if pd.isna(v) else int(v) if v % 1 == 0 else v for v in column.tolist()
    ]
    whole = all(isinstance(v, int) for v in values)
    return pd.Series(values, dtype=None if whole else object)


@lru_cache(maxsize=4096)
def _compiled(code: str) -> CodeType:
    tree = ast.parse(code, mode="eval")
    watched = ast.fix_missing_locations(_Watched(tree).visit(tree))
    return compile(watched, "<formula>", "eval")


class _Watched(ast.NodeTransformer):
    """Pass each part that can bring a gap through the `_GapTracker`."""

    def __init__(self, tree: ast.AST) -> None:
        tests = (node for node in ast.walk(tree) if callee(node) in GAP_TESTS)
        self.tested = {ast.dump(part) for test in tests for part in ast.walk(test)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, tested = callee(node), bool(self.tested) and ast.dump(node) in self.tested
        if name in GAP_TESTS:
            return node
        if name != "Q" and name not in GAP_SETTERS:
            makes_gaps = _makes_gaps(node)
            chooses = ast.unparse(node.func) == "np.where" and len(node.args) == 3
            chooses &= bool(columns_of(node))
            self.generic_visit(node)
            if chooses:
                node = _tracked("where", *map(_delayed, node.args))
            if not makes_gaps:
                return node
        return _tracked("watch", node, ast.Constant(tested))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        joins = isinstance(node.op, ast.BitAnd | ast.BitOr) and columns_of(node)
        self.generic_visit(node)
        if not joins:
            return node
        decisive = ast.Constant(isinstance(node.op, ast.BitOr))
        return _tracked("logic", decisive, _delayed(node.left), _delayed(node.right))


def _tracked(method: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(parsed(f"_gaps.{method}"), list(arguments), [])


def _delayed(node: ast.expr) -> ast.expr:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


def _makes_gaps(node: ast.Call) -> bool:
    arguments = [*node.args, *(option.value for option in node.keywords)]
    if any(ast.unparse(a) in ("nan", "np.nan") for a in arguments):
        return True
    return callee(node) in GAP_MAKERS and ast.unparse(node.func) != "np.where"
