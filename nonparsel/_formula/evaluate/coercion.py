"""Conditions as numbers and numbers as conditions, wherever R would convert them.

NumPy adds two booleans as "or", negates one as "not", and joins two whole numbers bit
by bit. Each of those is rewritten here, once the columns are known.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import NUMBERS, as_floats, kind_of
from ..data.inputs import level_name
from .evaluation import (
    ELEMENTWISE,
    as_series,
    called_name,
    callee,
    columns_of,
    is_per_row,
    parsed,
)
from .subsets import UFUNCS, Subsets, agree

ARITHMETIC = ast.Add | ast.Sub | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow
BITS = ast.BitAnd | ast.BitOr


class Coercion(ast.NodeTransformer):
    """Of stored code. ``doubt`` is told where both readings make sense."""

    def __init__(
        self,
        subsets: Subsets,
        doubt: Callable[[str], None],
        spell: Callable[[ast.expr], str],
    ) -> None:
        self.subsets, self.doubt, self._spell = subsets, doubt, spell
        self._masked: set[ast.AST] = set()

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, BITS) and self._is_mask(node):
            self._masked |= {node, node.left, node.right}
        self.generic_visit(node)
        if isinstance(node.op, ARITHMETIC):
            node.left, node.right = self._number(node.left), self._number(node.right)
        elif isinstance(node.op, BITS) and node not in self._masked:
            return self._joined(node)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = self._number(node.operand)
        elif columns_of(node) and node not in self._masked:
            return ast.UnaryOp(ast.Invert(), self._condition(node.operand))
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        """Python's ``and`` and ``or``, which by themselves refuse a column."""
        if not all(map(columns_of, node.values)):
            return self.generic_visit(node)
        joined, *others = node.values
        for value in others:
            op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            joined = ast.BinOp(joined, op, value)
        return self.visit(joined)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Compare(left=left, ops=[ast.In()], comparators=[members]):
                if columns_of(left):
                    return ast.Call(parsed("_is_in"), [left, members], [])
            case ast.Compare(ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                node.comparators = [self._as_level(right, node.left)]
                node.left = self._as_level(node.left, right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """NumPy computes a function of a boolean in half precision."""
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name in ELEMENTWISE or (name in UFUNCS and _is_arithmetic(callee(node))):
            node.args = list(map(self._number, node.args))
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        match node:
            case ast.Subscript(slice=ast.Constant(value=int(place))) if place > 0:
                if called_name(node.value) == "Q":
                    self.doubt(
                        f"{self._spell(node)} counts from 0, where R counts from 1. "
                        "To count from 0 without this warning, use .iloc[]."
                    )
        return self.generic_visit(node)

    def is_ambiguous(self, python: ast.expr, r: ast.expr) -> bool:
        """Whether Python's grouping joins only conditions, and gives other values."""
        joins = (n for n in ast.walk(python) if isinstance(getattr(n, "op", 0), BITS))
        sides = [side for n in joins for side in (n.left, n.right)]  # type: ignore[attr-defined]
        if not all(_is_truth(self._values(side)) for side in sides):
            return False
        first, second = (self.subsets.run(self.visit(tree)) for tree in (python, r))
        if first is None or second is None:
            return False
        return not agree(first, second, np.arange(self.subsets.rows)).all()

    def _is_mask(self, node: ast.BinOp) -> bool:
        """Whether one side is a whole number, the same for every row."""
        constants = [side for side in (node.left, node.right) if not columns_of(side)]
        found = [self.subsets.run(side) for side in constants]
        are_bits = [bool(f) and not isinstance(f.value, bool) for f in found]  # type: ignore[union-attr]
        return node in self._masked or any(are_bits)

    def _joined(self, node: ast.BinOp) -> ast.expr:
        sides = [self._values(side) for side in (node.left, node.right)]
        numbers = [side is not None and kind_of(side) in NUMBERS for side in sides]
        if all(numbers) and not any(map(_is_truth, sides)):
            name = "and" if isinstance(node.op, ast.BitAnd) else "or"
            self.doubt(
                f"{self._spell(node)} asks which values are not zero, as in R. Add "
                f"!= 0 to each side to say so, or for bits use np.bitwise_{name}()."
            )
        joined = ast.BinOp(
            self._condition(node.left), node.op, self._condition(node.right)
        )
        return ast.Call(parsed("_numbers"), [joined], []) if all(numbers) else joined

    def _number(self, node: ast.expr) -> ast.expr:
        if self._kind(node) == "boolean":
            return ast.Call(parsed("_numbers"), [node], [])
        return node

    def _condition(self, node: ast.expr) -> ast.expr:
        if self._kind(node) in NUMBERS:
            return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])
        return node

    def _as_level(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """As in R, 4 equals "4". The constant takes the type of the column."""
        if not isinstance(node, ast.Constant) or isinstance(node.value, bool):
            return node
        is_text = isinstance(node.value, str)
        if (is_text and self._kind(other) == "text") or not columns_of(other):
            return node
        if not is_text and self._kind(other) not in ("text", "category"):
            return node
        values = self._values(other)
        levels: list[Any] = [] if values is None else values.dropna().unique().tolist()
        alike = [v for v in levels if level_name(v) == level_name(node.value)]
        plain = alike and isinstance(alike[0], str | int | float)
        return ast.Constant(alike[0]) if plain else node

    def _kind(self, node: ast.expr) -> str:
        """Of a part with a value for each row. It is computed only if need be."""
        if not columns_of(node):
            return ""
        if isinstance(node, ast.Compare):
            return "boolean"
        if called_name(node) in (*ELEMENTWISE, "_numbers"):
            return "number"
        values = self._values(node)
        return "" if values is None else kind_of(values)

    def _values(self, node: ast.expr) -> pd.Series | None:
        found = self.subsets.run(node) if columns_of(node) else None
        if found is None or not is_per_row(found.value, self.subsets.rows):
            return None
        return as_series(found.value) if np.ndim(found.value) == 1 else None


def _is_arithmetic(name: str | None) -> bool:
    return "d->d" in getattr(np, str(name)).types or name in (
        "add",
        "subtract",
        "power",
    )


def _is_truth(values: pd.Series | None) -> bool:
    if values is None or kind_of(values) not in (*NUMBERS, "boolean"):
        return False
    numbers = as_floats(values)
    return bool(np.isin(numbers[~np.isnan(numbers)], (0, 1)).all())
