"""Python expressions inside a formula: tie their names down once, then evaluate.

The stored code reaches columns only as ``Q("name")``, and holds as literals both
the caller's constants and any summary of the data, such as ``x.mean()``. New data
therefore goes through exactly the function that the fit used.
"""

from __future__ import annotations

import ast
import builtins
import copy
import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, FormulaError
from .spec import ColumnName, Variable
from .table import Table
from .values import as_floats, holds_numbers

DOT = "_every_other_column_"
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
WORD = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d][\w.]*|(?<![\w.)\]\"'`])\.(?![\w.])")
HANDLES_MISSING = re.compile(r"fillna|isna|isnull|notna|notnull|isnan|nan_to_num")

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
NAMESPACE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ELEMENTWISE},
    "np": np,
    "I": lambda values: values,
    "C": lambda values: pd.Series(values).astype("category"),
    "inf": np.inf,
    "nan": np.nan,
}
# As in patsy, the spread has n in its denominator.
STATEFUL = {
    "center": "({0}) - np.nanmean({0})",
    "standardize": "(({0}) - np.nanmean({0})) / np.nanstd({0})",
    "scale": "(({0}) - np.nanmean({0})) / np.nanstd({0})",
}


def parse_expression(text: str, table: Table) -> ast.expr:
    """Parse one expression, quoting the column names that Python cannot read."""

    def quote(match: re.Match[str]) -> str:
        word = match[0]
        if word == ".":
            return DOT
        if word[0] == "`":
            return f"Q({word[1:-1]!r})"
        awkward = (
            "." in word
            or keyword.iskeyword(word)
            or not unicodedata.is_normalized("NFKC", word)
        )
        called = text[match.end() :].lstrip().startswith("(")
        if word[0] in "\"'" or not awkward or called:
            return word
        head = word.partition(".")[0]
        misspelt = (
            "." in word and head not in table and head not in ("np", "pd", "math")
        )
        return f"Q({word!r})" if word in table or misspelt else word

    try:
        return ast.parse(WORD.sub(quote, text), mode="eval").body
    except (SyntaxError, ValueError):
        raise FormulaError(
            f"Cannot read {text!r} in the formula. Join terms with +, and put an "
            "awkward column name in backticks, as in `my column`."
        ) from None


def called_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def evaluate(code: str, table: Table, functions: Mapping[str, Any]) -> Any:
    def column(name: str) -> pd.Series:
        values = table.column(name).reset_index(drop=True)
        return pd.Series(as_floats(values)) if holds_numbers(values) else values

    with np.errstate(all="ignore"):
        return eval(code, {**functions, **NAMESPACE, "Q": column})


def evaluate_column(
    variable: Variable, table: Table, functions: Mapping[str, Any]
) -> pd.Series:
    """The variable's raw values.

    They are missing wherever an input is missing, and infinite wherever the
    expression made a NaN out of real inputs, so that this is never taken for a gap.
    """
    if not variable.code:
        return table.column(variable.columns[0])
    missing = np.zeros(len(table), dtype=bool)
    for name in variable.columns:
        missing |= table.column(name).isna().to_numpy()
    try:
        result = evaluate(variable.code, table, functions)
    except Exception as error:
        raise DataError(
            f"Cannot compute {variable.name}: {error}{_text_inputs(variable, table)}"
        ) from error
    if np.shape(result) != (len(table),):
        raise FormulaError(
            f"{variable.name} must give one value for each row, but its result has "
            f"shape {np.shape(result)}. For a curve in x, write s(x)."
        )
    values = pd.Series(result).reset_index(drop=True)
    if values.dtype.kind == "f" and not re.search(r"\.(shift|diff)\(", variable.code):
        values = values.mask(values.isna() & ~missing, np.inf)
    if missing.any() and not HANDLES_MISSING.search(variable.code):
        values = (values.astype(object) if values.dtype == bool else values).mask(
            missing
        )
    return values


def _text_inputs(variable: Variable, table: Table) -> str:
    for name in variable.columns:
        values = table.column(name).dropna()
        if values.dtype.kind == "O" and len(values) and not holds_numbers(values):
            odd = pd.to_numeric(values.astype(str), errors="coerce").isna().argmax()
            return f". Column {name!r} holds text, such as {values.iloc[odd]!r}."
    return ""


class Binder:
    """Turns parsed expressions into variables, for one table and one caller."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table = table
        self.scope = scope
        self.functions: dict[str, Any] = {}

    def variable(self, node: ast.expr) -> Variable:
        names = _Names(self, node)
        if (column := names.column_named(node)) is not None:
            return Variable(str(column), (column,))
        bound = names.visit(copy.deepcopy(node))
        label = ast.unparse(_Label().visit(copy.deepcopy(node)))
        if not names.columns:
            raise FormulaError(f"{label} in the formula uses no column of the data.")
        code = ast.unparse(_Summaries(self).visit(bound))
        return Variable(label, tuple(dict.fromkeys(names.columns)), code=code)

    def constant(self, node: ast.expr) -> Any:
        """The value of an option such as ``k=20``."""
        try:
            return eval(ast.unparse(node), {**self.scope, **NAMESPACE})
        except Exception as error:
            raise FormulaError(
                f"Cannot compute {ast.unparse(node)} in the formula: {error}"
            ) from error


def _literal(value: Any) -> ast.expr | None:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple):
        items = [item for item in map(_literal, value) if item is not None]
        return ast.List(items, ast.Load()) if len(items) == len(value) else None
    if type(value) in (bool, int, float, str):
        return ast.parse(repr(value), mode="eval").body
    return None


class _Names(ast.NodeTransformer):
    """A name that is called is a function; any other is first of all a column."""

    def __init__(self, binder: Binder, root: ast.expr) -> None:
        self.binder = binder
        self.table = binder.table
        self.columns: list[ColumnName] = []
        self.arguments = {n.arg for n in ast.walk(root) if isinstance(n, ast.arg)}

    def column_named(self, node: ast.expr) -> ColumnName | None:
        """The column, if the whole of ``node`` is the name of one."""
        if isinstance(node, ast.Name) and node.id != DOT:
            return self.table.keys[self.table.position(node.id)]
        if isinstance(node, ast.Call) and called_name(node) == "Q":
            if len(node.args) != 1:
                raise FormulaError('Q takes one column name, as in Q("my column").')
            name = self.binder.constant(node.args[0])
            return self.table.keys[self.table.position(name)]
        return None

    def _column(self, node: ast.expr) -> ast.expr:
        column = self.column_named(node)
        if column is None:
            raise FormulaError("The dot can stand alone or in s(), but nowhere else.")
        self.columns.append(column)
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(str(column))], [])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.arguments:
            return node
        if node.id in self.table:
            return self._column(node)
        if node.id in NAMESPACE:
            return node
        if node.id not in self.binder.scope:
            return node if node.id in ("int", "float", "str") else self._column(node)
        value = self.binder.scope[node.id]
        if value is np:
            return ast.Name("np", ast.Load())
        if isinstance(value, np.ndarray | pd.Series):
            if value.ndim and len(value) == len(self.table):
                return self._column(node)  # Rows must come from the data: an error.
            value = value.tolist()
        if (literal := _literal(value)) is not None:
            return literal
        self.binder.functions[node.id] = value
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called_name(node)
        if name is None:
            return self.generic_visit(node)
        if name == "Q":
            return self._column(node)
        if name in ("C", "I", *STATEFUL) and (len(node.args) != 1 or node.keywords):
            raise FormulaError(f"{name}() takes one argument and no options.")
        if name in STATEFUL:
            code = STATEFUL[name].format(ast.unparse(node.args[0]))
            return self.visit(ast.parse(code, mode="eval").body)
        if name in ("s", "te", "ti", "offset"):
            raise FormulaError(f"{name}() cannot stand inside another function.")
        if name not in NAMESPACE and callable(self.binder.scope.get(name)):
            self.binder.functions[name] = self.binder.scope[name]
        elif name not in NAMESPACE and not hasattr(builtins, name):
            raise FormulaError(
                f"The formula calls {name}(), which is not defined. Write s(x) for a "
                "curve, C(x) for a factor, and np.NAME for a NumPy function."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node


class _Summaries(ast.NodeTransformer):
    """Replace each call that boils the data down to one number by that number."""

    def __init__(self, binder: Binder) -> None:
        self.binder = binder

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if called_name(node) in ("Q", *NAMESPACE):
            return node
        try:
            value = evaluate(
                ast.unparse(node), self.binder.table, self.binder.functions
            )
        except Exception:  # Reported in full when the whole expression is computed.
            return node
        return (np.isscalar(value) and _literal(value)) or node


class _Label(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) == "Q" and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)
