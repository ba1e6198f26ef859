"""The data's columns at the fitted rows, worked back from the model's variables.

A fit keeps ``log(x)`` and not ``x``. Wherever an expression is a chain of steps that
can each be undone, undoing them gives the column again.
"""

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Floats
from ..data.columns import NUMBERS, plain_column
from ..data.inputs import Input, level_name
from ..design import Design
from ..evaluate.computing import inputs_of
from ..evaluate.evaluation import callee, columns_of, parsed
from ..spec import Variable

INVERSES: dict[str | None, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": np.square,
    "arcsinh": np.sinh,
    "I": np.asarray,
    "_numbers": np.asarray,
}
# Undoing leaves rounding errors of about this relative size, which would split ties.
ROUNDING = 1e-12


def fitted_column(design: Design, name: str) -> pd.Series | None:
    """The column at the fitted rows, or None if the variables do not determine it."""
    formula = design.formula
    record = next((r for r in formula.inputs if r.name == name), None)
    known = list(zip(formula.variables, design.x.T, strict=True))
    if len(formula.offsets) == 1:
        known.append((formula.offsets[0], design.offset))
    known = [(v, x) for v, x in known if name in map(str, v.columns)]
    for variable, values in sorted(known, key=lambda pair: len(pair[0].code)):
        if not variable.code:
            return as_column(variable, values, record)
        if inputs_of(variable) != [name]:
            continue
        tree = parsed(variable.code)
        if variable.is_factor:
            if (unlabelled := _unlabelled(variable, tree)) is not None:
                return as_column(unlabelled, values, record)
        elif (found := _undone(tree, values, formula.constants)) is not None:
            # Without a record, as in an old file, _numbers may have been given dates.
            kind = record.kind if record else "number"
            if kind in (*NUMBERS, "date", "duration"):
                plain = Variable(name, (name,), "number" if kind in NUMBERS else kind)
                return as_column(plain, _tidied(found), record)
    return None


def _unlabelled(variable: Variable, node: ast.expr) -> Variable | None:
    """A factor of a column, with the levels that the column has. Else None."""
    while isinstance(node, ast.Call) and callee(node) == "C":
        if len(node.args) == 3:
            levels, labels = map(ast.literal_eval, node.args[1:])
            original = dict(zip(labels, levels, strict=True))
            if len(original) < len(labels):
                return None
            labels = variable.without_gap_level().levels
            levels = (*map(original.get, labels), *variable.levels[len(labels) :])
            variable = variable._replace(levels=levels)
        if _is_column(node := node.args[0]):
            return variable
    return None


def as_column(
    variable: Variable, values: Floats, record: Input | None = None
) -> pd.Series:
    """A variable's numbers as the user would have them: levels, dates or numbers."""
    if variable.is_factor:
        levels = _typed(variable.without_gap_level().levels, record)
        codes = np.where(values < len(levels), values, -1).astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, levels))
    if variable.kind == "number":
        return pd.Series(values)
    times = pd.Series(np.round(values * 86_400e3).astype("m8[ms]")).dt.as_unit("us")
    if variable.kind == "duration":
        return times
    dates = pd.Timestamp(0).as_unit("us") + times
    if record is None or record.zone is None:
        return dates
    return dates.dt.tz_localize("UTC").dt.tz_convert(record.zone)


def _typed(levels: tuple[str, ...], record: Input | None) -> pd.Index:
    """A factor knows its levels as text. The record may say what they were."""
    if set(levels) <= {"False", "True"}:
        return pd.Index([level == "True" for level in levels])
    if record is not None and record.kind in NUMBERS:
        return pd.Index(plain_column(pd.to_numeric(pd.Series(levels))))
    if record is not None and record.levels is not None:
        originals = {level_name(level): level for level in record.levels}
        return pd.Index([originals.get(level, level) for level in levels])
    return pd.Index(levels)


def _tidied(values: Floats) -> Floats:
    whole = np.round(values)
    slack = ROUNDING * np.maximum(np.abs(values), np.median(np.abs(values)))
    return whole + 0.0 if np.all(np.abs(values - whole) <= slack) else values


def _is_column(node: ast.AST) -> bool:
    return callee(node) == "Q"


def _undone(
    node: ast.expr, values: Floats, constants: Mapping[str, Any]
) -> Floats | None:
    """The column in ``node``, given the node's values."""
    if _is_column(node):
        return values if np.isfinite(values).all() else None
    with np.errstate(all="ignore"):
        step = _last_step(node, values, constants)
    return None if step is None else _undone(*step, constants)


def _last_step(
    node: ast.expr, values: Floats, constants: Mapping[str, Any]
) -> tuple[ast.expr, Floats] | None:
    """The part of ``node`` that holds the column, and that part's values."""
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return inner, -values
        case ast.Call(args=[inner], keywords=[]) if callee(node) in INVERSES:
            if ast.unparse(node.func).removeprefix("np.") in INVERSES:
                return inner, INVERSES[callee(node)](values)
        case ast.Call(args=[ast.Name(id=name), inner]) if callee(node) == "polyval":
            if np.shape(constants.get(name, ())) == (2,):
                slope, level = constants[name]
                return inner, (values - level) / slope
        case ast.BinOp(left=left, op=op, right=right):
            on_left = bool(columns_of(left))
            with suppress(ValueError, TypeError):  # The other side is not a number.
                number = float(ast.literal_eval(right if on_left else left))
                found = _arithmetic(op, values, number, on_left)
                return None if found is None else (left if on_left else right, found)
    return None


def _arithmetic(
    op: ast.operator, values: Floats, number: float, on_left: bool
) -> Floats | None:
    match op:
        case ast.Add():
            return values - number
        case ast.Sub():
            return values + number if on_left else number - values
        case ast.Mult():
            return values / number
        case ast.Div():
            return values * number if on_left else number / values
        case ast.Pow() if on_left and number % 2 != 0:  # An even power loses the sign.
            return np.sign(values) * np.abs(values) ** (1 / number)
    return None
