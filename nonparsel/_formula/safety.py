"""The expressions that may be evaluated when a formula comes from a file."""

from __future__ import annotations

import ast
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..exceptions import LoadError
from .expressions import NAMESPACE, called_name
from .spec import Formula, Variable

FUNCTIONS = {"Q", *(name for name, value in NAMESPACE.items() if callable(value))}
VALUES = {"inf", "nan", "int", "float", "str"}
NUMPY_VALUES = {"pi", "e", "inf", "nan"}
NUMPY_FUNCTIONS = {
    *(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *("where", "clip", "round", "digitize", "interp", "isin", "nan_to_num", "sinc"),
}
METHODS = {
    "abs",
    "astype",
    "between",
    "clip",
    "fillna",
    "isin",
    "isna",
    "notna",
    "round",
}
DATE_PARTS = {
    *("year", "quarter", "month", "day", "hour", "minute", "second", "days"),
    *("weekday", "dayofweek", "day_of_week", "dayofyear", "day_of_year"),
}
KEYWORDS = {"lower", "upper", "decimals", "nan", "inclusive", "a_min", "a_max", "bins"}
LONGEST = 100_000


def secured(formula: Formula, supplied: Mapping[str, Any]) -> Formula:
    """The formula with only safe code and the owner's functions, or an error."""
    functions = dict(supplied)

    def secure(variable: Variable) -> Variable:
        if not variable.code or is_safe(variable.code, supplied):
            return variable
        if variable.name not in supplied:
            raise LoadError(_refusal(variable, supplied))
        alias = f"_supplied_{len(functions)}"
        functions[alias] = supplied[variable.name]
        columns = ", ".join(f"Q({str(name)!r})" for name in variable.columns)
        return variable._replace(code=f"{alias}({columns})")

    return dataclasses.replace(
        formula,
        variables=tuple(map(secure, formula.variables)),
        offsets=tuple(map(secure, formula.offsets)),
        # The response is never computed again.
        response=formula.response._replace(code=""),
        functions=functions,
    )


def is_safe(code: str, supplied: Collection[str] = ()) -> bool:
    try:
        return len(code) <= LONGEST and _safe(
            ast.parse(code, mode="eval").body, supplied
        )
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def _safe(node: ast.expr, supplied: Collection[str]) -> bool:
    def each(*nodes: ast.expr) -> bool:
        return all(_safe(child, supplied) for child in nodes)

    match node:
        case ast.Constant():
            return True
        case ast.Name(id=name):
            return name in VALUES
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return each(*items)
        case ast.UnaryOp(operand=operand):
            return each(operand)
        case ast.Compare(left=left, comparators=others):
            return each(left, *others)
        case ast.BinOp(left=left, right=right):
            return _bounded(node) and each(left, right)
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in NUMPY_VALUES
        case ast.Attribute(value=ast.Attribute(value=column, attr="dt"), attr=name):
            return name in DATE_PARTS and each(column)
        case ast.Call(func=function, args=arguments, keywords=options):
            named = all(option.arg in KEYWORDS for option in options)
            values = each(*arguments, *(option.value for option in options))
            match function:
                case ast.Name(id=name):
                    return values and (
                        name in supplied or (named and name in FUNCTIONS)
                    )
                case ast.Attribute(value=ast.Name(id="np"), attr=name):
                    return values and named and name in NUMPY_FUNCTIONS
                case ast.Attribute(value=owner, attr=name):
                    return values and named and name in METHODS and each(owner)
    return False


def _bounded(node: ast.BinOp) -> bool:
    """Refuse the arithmetic that could fill memory: 9**9**9, 1 << 9**9, "a" * 9**9."""
    sides = (node.left, node.right)
    if any(_is_sequence(side) for side in sides) or isinstance(node.op, ast.LShift):
        return False
    if not isinstance(node.op, ast.Pow):
        return True
    if any(called_name(part) == "Q" for part in ast.walk(node)):
        return True
    try:
        return max(abs(ast.literal_eval(side)) for side in sides) <= 1000
    except (ValueError, TypeError):
        return isinstance(node.left, ast.Attribute)


def _is_sequence(node: ast.expr) -> bool:
    if called_name(node) == "I" and isinstance(node, ast.Call):
        return any(map(_is_sequence, node.args))
    text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return text or isinstance(node, ast.List | ast.Tuple)


def _refusal(variable: Variable, supplied: Collection[str]) -> str:
    try:
        called = {
            called_name(node) for node in ast.walk(ast.parse(variable.code[:LONGEST]))
        }
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        called = set()
    own = sorted(
        n for n in called if n and n not in FUNCTIONS and not n.startswith("_")
    )
    if own and is_safe(variable.code, {*own, *supplied}):
        way = "{" + ", ".join(f"{name!r}: {name}" for name in own) + "}"
        way += "), with your own definition of each"
    else:
        columns = ", ".join(map(repr, variable.columns))
        way = (
            f"{{{variable.name!r}: f}}), where f computes it from the columns {columns}"
        )
    return (
        f"The formula uses {variable.name[:200]}, which is outside the safe set, and "
        f"loading never runs code from a file. Supply it: load(path, functions={way}."
    )
