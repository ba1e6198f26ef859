"""Make an expression a function of one row, by fixing all else at the fit.

From the leaves up, a part that is not one value a row becomes a constant. A part that
has a value a row, but looks at other rows for it, is replaced by an equivalent that
does not. What then remains is either a lag, or tied to the fitted table.
"""

import ast
import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import Table
from .equivalents import equivalents
from .evaluation import (
    Computed,
    as_series,
    called_name,
    callee,
    columns_of,
    is_per_row,
    parsed,
)
from .snapshots import is_plain
from .subsets import Subsets, agree, is_elementwise

LAGS = {
    *("shift", "diff", "pct_change", "rolling", "ewm"),
    *("ffill", "bfill", "interpolate"),
}
CONSTANT = "_constant_"
# Syntax that holds other parts, and has no value worth taking by itself.
CONTAINERS = (
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice, ast.Starred),
    *(ast.Lambda, ast.GeneratorExp, ast.JoinedStr, ast.FormattedValue),
)


def freeze(
    tree: ast.expr,
    table: Table,
    functions: Mapping[str, Any],
    constants: dict[str, Any],
) -> tuple[ast.expr, str]:
    """The new tree, and its `Variable.depends`. ``constants`` gains what it names."""
    freezer = _Freezer(table, functions)
    tree = freezer.visit(tree)
    depends = "row"
    if not is_elementwise(tree):
        whole = freezer.subsets.run(tree)
        if whole is not None and is_per_row(whole.value, len(table)):
            depends = "row" if freezer.subsets.is_rowwise(tree, whole) else "table"
    if depends == "row" and freezer.lags.keys() & set(columns_of(tree)):
        depends = "neighbours"
    tree = _Lags(freezer.lags).visit(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id.startswith(CONSTANT):
            value, node.id = freezer.names[node.id], f"{CONSTANT}{len(constants)}"
            constants[node.id] = value
    return tree, depends


class _Freezer(ast.NodeTransformer):
    """While it works a lag stands as a column, so that the rest is tested alone."""

    def __init__(self, table: Table, functions: Mapping[str, Any]) -> None:
        self.table = table
        self.names = dict(functions)
        self.columns: dict[str, pd.Series] = {}
        self.lags: dict[str, ast.expr] = {}
        self.tied: set[ast.AST] = set()
        self.keyed: set[ast.AST] = set()
        self.subsets = Subsets(self._read, self.names, len(table))

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr) or isinstance(node, CONTAINERS):
            return self.generic_visit(node)
        if isinstance(node, ast.Constant) or called_name(node) == "Q":
            return node
        if not columns_of(node):
            return self._constant(node, self.subsets.run(node)) or self._parts(node)
        if is_elementwise(self._parts(node)):
            return node
        if (whole := self.subsets.run(node)) is None:
            return node
        if not is_per_row(whole.value, len(self.table)):
            return self._constant(node, whole) or node
        suspect = not self.tied.isdisjoint(ast.walk(node))
        if self.subsets.is_rowwise(node, whole, strict=suspect):
            return node
        if np.ndim(whole.value) == 1:
            if not suspect and self._is_lag(node, whole):
                name = f"\0{len(self.lags)}"
                self.lags[name], self.columns[name] = node, as_series(whole.value)
                return parsed(f"Q({name!r})")
            if found := self._equivalent(node, whole):
                return found
        self.tied.add(node)
        return node

    def _parts(self, node: ast.expr) -> ast.AST:
        if isinstance(node, ast.Call) and callee(node) in ("map", "replace"):
            self.keyed.update(node.args)
        return self.generic_visit(node)

    def _read(self, name: str) -> pd.Series:
        if name not in self.columns:
            self.columns[name] = self.table.column(name)
        return self.columns[name]

    def _constant(self, node: ast.expr, found: Computed | None) -> ast.expr | None:
        if found is None:
            return None
        value, index = found.value, self.table.frame.index
        if isinstance(value, tuple) and any(is_per_row(v, len(index)) for v in value):
            return None
        if isinstance(value, np.datetime64) or type(value) is dt.date:
            value = pd.Timestamp(value)  # as the columns of dates are
        elif isinstance(value, np.timedelta64):
            value = pd.Timedelta(value)
        elif isinstance(value, range):
            value = list(value)
        elif isinstance(value, pd.Series) and node not in self.keyed:
            value = _aligned(value, index)
        return parsed(self._hold(value)) if is_plain(value) else None

    def _hold(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return f"({value!r})"
        name = f"{CONSTANT}{len(self.names)}"
        self.names[name] = value
        return name

    def _is_lag(self, node: ast.expr, whole: Computed) -> bool:
        named = any(callee(part) in LAGS for part in ast.walk(node))
        return named or self.subsets.is_local(node, whole)

    def _equivalent(self, node: ast.expr, whole: Computed) -> ast.expr | None:
        arguments, everything = {}, np.arange(len(self.table))
        for part in ast.walk(node):
            if (
                isinstance(part, ast.Call | ast.BinOp | ast.Attribute | ast.Compare)
                and columns_of(part)
                and self.tied.isdisjoint(ast.walk(part))
                and part is not node
                and (found := self.subsets.run(part)) is not None
                and is_per_row(found.value, len(everything))
                and np.ndim(found.value) == 1
            ):
                arguments[ast.unparse(part)] = as_series(found.value)
        for code in equivalents(node, whole, arguments, self.subsets, self._hold):
            if agree(self.subsets.run(parsed(code)), whole, everything).all():
                return parsed(code)
        return None


def _aligned(values: pd.Series, index: pd.Index) -> pd.Series:
    """A Series on the table's own labels is put in its order, as pandas would."""
    if len(values) != len(index):
        return values
    if not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            return values
        values = values.reindex(index)
    return values.reset_index(drop=True)


class _Lags(ast.NodeTransformer):
    """Put the lags back."""

    def __init__(self, lags: Mapping[str, ast.expr]) -> None:
        self.lags = lags

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) == "Q" and (lag := self.lags.get(columns_of(node)[0])):
            inner = self.visit(parsed(ast.unparse(lag)))
            return ast.Call(ast.Name("_own_gaps", ast.Load()), [inner], [])
        return self.generic_visit(node)
