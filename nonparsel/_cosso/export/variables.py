"""From a table's columns to a formula's variables, by translating their stored code."""

import ast
import math
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._formula import Formula, Variable
from ..._formula.data.columns import LARGEST_EXACT, NUMBERS, kind_of
from ..._formula.data.inputs import level_name
from ..._formula.data.values import read_values
from ..._formula.evaluate.evaluation import NAMESPACE, called_name, columns_of, parsed
from ..._formula.evaluate.expressions import label_of
from ...exceptions import FormulaError
from .program import Program, Value

ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "power"}
COMPARISONS: dict[type, Callable[[Value, Value], Value]] = {
    ast.Lt: lambda a, b: ["<", a, b],
    ast.Gt: lambda a, b: ["<", b, a],
    ast.Eq: lambda a, b: ["=", a, b],
    ast.GtE: lambda a, b: ["-", 1, ["<", a, b]],
    ast.LtE: lambda a, b: ["-", 1, ["<", b, a]],
    ast.NotEq: lambda a, b: ["-", 1, ["=", a, b]],
}
# By NumPy's name, and the number of arguments.
FUNCTIONS: dict[tuple[str, int], Callable[..., Value]] = {
    **{
        (name, 1): lambda x, name=name: [name, x]
        for name in ("log", "exp", "sqrt", "abs", "floor", "sin", "cos")
    },
    ("absolute", 1): lambda x: ["abs", x],
    ("log2", 1): lambda x: ["/", ["log", x], math.log(2)],
    ("log10", 1): lambda x: ["/", ["log", x], math.log(10)],
    ("log1p", 1): lambda x: ["log", ["+", 1, x]],
    ("expm1", 1): lambda x: ["-", ["exp", x], 1],
    ("square", 1): lambda x: ["power", x, 2],
    ("ceil", 1): lambda x: ["-", 0, ["floor", ["-", 0, x]]],
    ("power", 2): lambda x, y: ["power", x, y],
    ("maximum", 2): lambda x, y: ["max", x, y],
    ("minimum", 2): lambda x, y: ["-", 0, ["max", ["-", 0, x], ["-", 0, y]]],
    ("where", 3): lambda test, yes, no: ["if", test, yes, no],
}
TRUTHS = (("False", "false", "0", "0.0"), ("True", "true", "1", "1.0"))


class Untranslatable(Exception):
    """It holds the part of the code that is."""


def read_variable(program: Program, formula: Formula, variable: Variable) -> Value:
    """A factor gives its level's position, or -1 if the level is new."""
    variable = variable.without_gap_level()
    tree = parsed(variable.code or f"Q({variable.name!r})")
    translator = Translator(program, formula, tree)
    try:
        if variable.depends in ("neighbours", "table"):
            raise FormulaError(
                f"{variable.name} cannot be exported, since it reads other rows. "
                "Compute it as a column of the data, and fit again."
            )
        if variable.is_factor:
            value = translator.position(tree, variable.levels)
        elif variable.code:
            value = translator.number(tree)
        else:
            value = [variable.kind, variable.name]
    except Untranslatable as error:
        raise FormulaError(
            f"{variable.name} cannot be exported: there is no translation of "
            f"{label_of(error.args[0])}. Compute it as a column of the data, and fit "
            "again."
        ) from None
    return program.let(variable.name, value)


def spellings(levels: Sequence[str]) -> dict[str, int]:
    """Each level's position, by the texts that a database may give for it."""
    found = {level: k for k, level in enumerate(levels)}
    for k, level in enumerate(levels):
        whole = level.removeprefix("-").isdigit()
        others = [f"{level}.0" if whole else level.removesuffix(" 00:00:00")]
        for truth in TRUTHS:
            others += truth if level in truth[::2] else ()
        for other in others:
            found.setdefault(other, k)
    return found


class Translator:
    """Of one variable's code. A condition becomes 0 or 1."""

    def __init__(self, program: Program, formula: Formula, tree: ast.expr) -> None:
        self.let, self.constants = program.let, formula.constants
        self.inputs = {record.name: record for record in formula.inputs}
        tests = (node for node in ast.walk(tree) if called_name(node) == "_is_na")
        self.tested = {name for test in tests for name in columns_of(test)}

    def position(self, node: ast.expr, levels: Sequence[str]) -> Value:
        """Among the levels, or -1."""
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[inner, first, labels]):
                places = {label: k for k, label in enumerate(levels)}
                each = (places.get(label, -1) for label in self._constant(labels))
                own = self.position(inner, self._constant(first))
                return ["pick", ["+", own, 1], -1, *each]
            case ast.Call(func=ast.Name(id="C" | "I"), args=[inner, *_]):
                return self.position(inner, levels)
            case ast.Constant(value=str(level)):
                return levels.index(level) if level in levels else -1
            case ast.Call(args=[test, yes, no]) if ast.unparse(node.func) == "np.where":
                branches = self.position(yes, levels), self.position(no, levels)
                return ["if", self.number(test), *branches]
        kind = self._kind(node, of_levels=True)
        if kind in ("date", "duration", "period"):
            return self._among_days(node, kind, levels)
        if kind in ("text", "boolean"):
            return ["level", columns_of(node)[0], spellings(levels)]
        words = {"False": "0", "True": "1"}
        try:
            numbers = [float(words.get(level, level)) for level in levels]
        except ValueError:
            raise Untranslatable(node) from None
        if kind and max(map(abs, numbers), default=0) >= LARGEST_EXACT:
            return ["level", columns_of(node)[0], spellings(levels)]
        value = ["number", columns_of(node)[0]] if kind else self.number(node)
        return ["match", value, numbers]

    def number(self, node: ast.expr) -> Value:
        if not columns_of(node):
            value = self._constant(node)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise Untranslatable(node)
            return float(value)
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name), *big]):
                if self._kind(node) in NUMBERS and not big:
                    return ["number", name]
                if self._kind(node) == "boolean":
                    truth = ["level", name, spellings(("False", "True"))]
                    return ["pick", ["+", truth, 1], None, 0, 1]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inner):
                sign = -1 if isinstance(node.op, ast.USub) else 1
                return ["*", sign, self.number(inner)]
            case ast.UnaryOp(op=ast.Invert(), operand=inner) if self._is_test(inner):
                return ["-", 1, self.number(inner)]
            case ast.BinOp():
                return self._operation(node)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                if type(op) in COMPARISONS:
                    return self._comparison(node, left, op, right)
            case ast.Call(keywords=[]):
                return self._call(node)
        raise Untranslatable(node)

    def _operation(self, node: ast.BinOp) -> Value:
        a, b = self.number(node.left), self.number(node.right)
        are_tests = self._is_test(node.left) and self._is_test(node.right)
        match node.op:
            case ast.BitOr() if are_tests:
                return self._either(a, b)
            case ast.BitAnd() if are_tests:
                return ["-", 1, self._either(["-", 1, a], ["-", 1, b])]
            case ast.BitXor() if are_tests:
                return ["abs", ["-", a, b]]
            # With a fraction for a divisor, rounding would decide where the jumps are.
            case ast.FloorDiv() | ast.Mod() if isinstance(b, float) and b % 1 == 0:
                times = ["floor", ["/", a := self.let("dividend", a), b]]
                is_rest = isinstance(node.op, ast.Mod)
                return ["-", a, ["*", b, times]] if is_rest else times
            case ast.Add() if are_tests:  # NumPy takes it for "or".
                pass
            case op if type(op) in ARITHMETIC:
                return [ARITHMETIC[type(op)], a, b]
        raise Untranslatable(node)

    def _either(self, a: Value, b: Value) -> Value:
        """One true side decides, though the other be missing."""
        a, b = self.let("condition", a), self.let("condition", b)
        return ["if", ["+", ["else", a, 0], ["else", b, 0]], 1, ["+", a, b]]

    def _comparison(
        self, node: ast.expr, left: ast.expr, op: ast.cmpop, right: ast.expr
    ) -> Value:
        column, other = (left, right) if columns_of(left) else (right, left)
        if self._kind(column) in ("text", "category"):
            if not isinstance(op, ast.Eq | ast.NotEq):
                raise Untranslatable(node)
            sides = self._is_among(column, self._constant(other)), 1
        else:
            sides = self.number(left), self.number(right)
        value, names = COMPARISONS[type(op)](*sides), set(columns_of(node))
        if names <= self.tested:  # Beside is.na(x), a gap compares as NaN does.
            return ["else", value, int(isinstance(op, ast.NotEq))]
        if names & self.tested:
            raise Untranslatable(node)
        return value

    def _call(self, node: ast.Call) -> Value:
        if called_name(node) not in (None, *NAMESPACE):  # It is the user's own.
            raise Untranslatable(node)
        name = ast.unparse(node.func).removeprefix("np.")
        match name, node.args:
            case "_numbers", [inner] if self._kind(inner) in ("date", "duration"):
                return [self._kind(inner), columns_of(inner)[0]]
            case "I" | "_numbers", [inner]:
                return self.number(inner)
            case "_is_na", [inner] if self._kind(inner):
                is_number = self._kind(inner) in NUMBERS  # Then NaN gives no answer.
                zero = ["*", 0, self.number(inner)] if is_number else 0
                return ["if", ["given", columns_of(inner)[0]], zero, 1]
            case "_is_in", [inner, members]:
                return self._is_among(inner, self._constant(members), in_gap=0)
            case "polyval", [weights, inner]:
                x = self.let("standardised", self.number(inner))
                each: list[Value] = list(map(float, self._constant(weights)))
                return reduce(lambda sum, w: ["+", ["*", sum, x], w], each)
        if function := FUNCTIONS.get((name, len(node.args))):
            return function(*map(self.number, node.args))
        raise Untranslatable(node)

    def _is_among(self, node: ast.expr, members: Any, in_gap: Value = None) -> Value:
        members = np.ravel(np.array(members, dtype=object))
        if not len(members) or pd.isna(members).any():
            raise Untranslatable(node)
        place = self.position(node, list(map(level_name, members)))
        found = ["else", ["<", -1, self.let("member", place)], in_gap]
        record = self.inputs[columns_of(node)[0]]
        if record.ordered and record.levels is not None:  # A new level has no place.
            known = self.position(node, list(map(level_name, record.levels)))
            return ["if", ["else", ["<", known, 0], 0], None, found]
        return found

    def _among_days(self, node: ast.expr, kind: str, levels: Sequence[str]) -> Value:
        if kind == "date":
            dates = pd.Series(pd.to_datetime(list(levels), format="ISO8601", utc=True))
            days = read_values(dates, "").numbers
            if not (days % 1).any():  # Fractions of a day might not match exactly.
                return ["match", ["date", columns_of(node)[0]], days.tolist()]
        raise Untranslatable(node)

    def _kind(self, node: ast.expr, of_levels: bool = False) -> str:
        """Of a bare column, or of a category's levels. Empty for any other code."""
        if called_name(node) != "Q":
            return ""
        if (record := self.inputs.get(columns_of(node)[0])) is None:
            return "text"
        if of_levels and record.kind == "category" and record.levels is not None:
            return kind_of(record.levels.to_series())
        return record.kind

    def _is_test(self, node: ast.expr) -> bool:
        match node:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                return self._is_test(node.left) and self._is_test(node.right)
            case (
                ast.UnaryOp(op=ast.Invert(), operand=inner)
                | ast.Call(func=ast.Name(id="I"), args=[inner])
            ):
                return self._is_test(inner)
        asks = isinstance(node, ast.Compare) or self._kind(node) == "boolean"
        return asks or called_name(node) in ("_is_na", "_is_in")

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in self.constants:
            return self.constants[node.id]
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise Untranslatable(node) from None
