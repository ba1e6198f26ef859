"""Expand a formula's tree against the columns of a table."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import numpy as np
from patsy.infix_parser import ParseNode

from .._runtime.wording import listing
from ..exceptions import FormulaError
from . import algebra
from .algebra import INTERCEPT, Sum
from .expressions import DOT, Binder, called_name, evaluate_column, parse_expression
from .labels import labelled
from .spec import Formula, Term, Variable
from .syntax import Syntax, parse_syntax
from .table import Table
from .values import Values, is_identifier, read_values

OPERATIONS = {
    "+": algebra.add,
    "-": algebra.subtract,
    ":": algebra.interact,
    "*": algebra.cross,
    "/": algebra.nest,
}
LARGEST_BASIS = 500


@dataclass(frozen=True)
class Expansion:
    """A formula, with the values of the variables that had to be read to type it."""

    formula: Formula
    values: dict[Variable, Values]
    identifiers: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Leaf:
    """``x`` or ``function(x, ...)``, where None stands for the dot."""

    function: str | None
    variables: tuple[Variable | None, ...]
    options: dict[str, Any]


def expand(
    text: str,
    table: Table,
    scope: Mapping[str, Any],
    *,
    reserved: Collection[str],
    smooth: bool,
) -> Expansion:
    """Expand a formula.

    The dot skips the ``reserved`` columns. With ``smooth`` False, ``s(x)`` is ``x``.
    """
    try:
        return _Expander(parse_syntax(text), table, scope, smooth).run(reserved)
    except (RecursionError, MemoryError):
        raise FormulaError("The formula is nested too deeply to read.") from None


class _Expander:
    def __init__(
        self, syntax: Syntax, table: Table, scope: Mapping[str, Any], smooth: bool
    ) -> None:
        self.syntax, self.table, self.smooth = syntax, table, smooth
        self.binder = Binder(table, scope)
        self.leaves: dict[int, _Leaf] = {}
        self.used: set[str] = set()
        self.variables: list[Variable] = []
        self.positions: dict[object, int] = {}
        self.options: dict[int, dict[str, Any]] = {}
        self.offsets: set[int] = set()
        self.read: dict[str, Values] = {}
        self.values: dict[Variable, Values] = {}
        self.identifiers: list[str] = []
        self.intercept = True

    def run(self, reserved: Collection[str]) -> Expansion:
        syntax = self.syntax
        response = self._response()
        self.used = {*reserved, *map(str, response.columns)}
        for side in filter(None, (syntax.terms, syntax.modifiers)):
            for node, counts_as_use in self._walk(side):
                leaf = self.leaves[id(node)] = self._leaf(node)
                for variable in leaf.variables:
                    if variable is not None and counts_as_use:
                        self.used.update(map(str, variable.columns))
        bare = syntax.text.partition("~")[2].strip() == "."
        formula = (self._bare_dot if bare else self._formula)(self._typed(response))
        return Expansion(formula, self.values, tuple(self.identifiers), self._notes())

    def _response(self) -> Variable:
        node = self.syntax.response
        if node.type == "PYTHON_EXPR":
            leaf = self._leaf(node)
            if leaf.function is None and leaf.variables[0] is not None:
                return leaf.variables[0]
        raise self.syntax.error(
            "Left of ~ there must be one response. Put arithmetic in I(), as in "
            "I(a / b), and a name that is a number in `backticks`.",
            node,
        )

    def _walk(self, root: ParseNode) -> Iterator[tuple[ParseNode, bool]]:
        """The leaves. Removing an interaction is no use of its columns."""
        stack = [(root, False, True)]
        while stack:
            node, removed, counts = stack.pop()
            if node.type == "PYTHON_EXPR":
                yield node, counts
            counts = counts and not (removed and node.type not in "+-")
            for place, child in enumerate(node.args, 1):
                minus = node.type == "-" and place == len(node.args)
                stack.append((child, removed or minus, counts))

    def _leaf(self, node: ParseNode) -> _Leaf:
        tree = parse_expression(self.syntax.source(node), self.table)
        function = called_name(tree)
        if not isinstance(tree, ast.Call) or function not in (
            "s",
            "te",
            "ti",
            "offset",
        ):
            return _Leaf(None, (self._variable(tree),), {})
        if not tree.args or (function == "offset" and len(tree.args) > 1):
            raise self.syntax.error(f"Give {function}() one variable.", node)
        allowed = () if function == "offset" else ("k", "periodic")
        for option in tree.keywords:
            if option.arg not in allowed:
                raise self.syntax.error(
                    f"{function}() has no option {option.arg!r}. s() takes k and "
                    "periodic; for a curve that differs by level, write s(x):g.",
                    node,
                )
        options = {str(o.arg): self.binder.constant(o.value) for o in tree.keywords}
        if problem := _option_problem(options, len(tree.args)):
            raise self.syntax.error(problem, node)
        return _Leaf(function, tuple(map(self._variable, tree.args)), options)

    def _variable(self, tree: ast.expr) -> Variable | None:
        if isinstance(tree, ast.Name) and tree.id == DOT:
            return None
        return self.binder.variable(tree)

    def _sum(self, node: ParseNode) -> Sum:
        """Evaluate a tree, looping down its left edge, where long formulas grow."""
        pending = []
        while len(node.args) == 2:
            pending.append(node)
            node = node.args[0]
        total = self._operand(node)
        for operation in reversed(pending):
            right = operation.args[1]
            if operation.type in ("**", "^"):
                exponent = self.syntax.source(right)
                if not exponent.isdecimal() or int(exponent) < 1:
                    message = "A power must be a positive whole number."
                    raise self.syntax.error(message, right)
                if len(total) == 1 and int(exponent) > 1 and not operation.args[0].args:
                    self._refuse_lone_power(operation)
                total = algebra.power(total, int(exponent))
            elif operation.type not in OPERATIONS:
                message = (
                    f"The formula can have one {operation.type}, outside brackets."
                )
                raise self.syntax.error(message, operation)
            elif operation.type == "-" and right.type in ("ONE", "ZERO"):
                self.intercept = right.type == "ZERO"
            else:
                total = OPERATIONS[operation.type](total, self._sum(right))
        return total

    def _refuse_lone_power(self, operation: ParseNode) -> None:
        leaf = self.leaves.get(id(operation.args[0]))
        if leaf is not None and leaf.function is None and leaf.variables[0] is not None:
            raise self.syntax.error(
                "In a formula a power makes interactions, and one variable has none. "
                "To square x, write I(x**2).",
                operation,
            )

    def _operand(self, node: ParseNode) -> Sum:
        if node.type == "PYTHON_EXPR":
            return self._leaf_sum(self.leaves[id(node)])
        if node.type == "+":
            return self._sum(node.args[0])
        if node.type == "ONE":
            return {INTERCEPT: INTERCEPT}
        if node.type == "ZERO" or (node.type == "-" and node.args[0].type == "ONE"):
            self.intercept = False
            return {}
        raise self.syntax.error(
            "Expected a term here. Put a column name that is a number in `backticks`, "
            "and arithmetic in I().",
            node,
        )

    def _leaf_sum(self, leaf: _Leaf) -> Sum:
        is_offset = leaf.function == "offset"
        smooth = self.smooth and leaf.function is not None and not is_offset
        sums: list[Sum] = []
        for variable in leaf.variables:
            found = self._dot if variable is None else [self._add(variable, is_offset)]
            for position in found if leaf.options else ():
                self._set_options(position, leaf.options)
            sums.append({p: p for p in [((j, smooth),) for j in found]})
        if leaf.function == "ti" and self.smooth:
            return reduce(algebra.interact, sums)
        return reduce(algebra.cross if self.smooth else algebra.add, sums)

    def _add(self, variable: Variable, is_offset: bool) -> int:
        key = (variable.name, variable.code, is_offset)
        position = self.positions.setdefault(key, len(self.variables))
        if position == len(self.variables):
            self.variables.append(variable)
        if is_offset:
            self.offsets.add(position)
        return position

    def _set_options(self, position: int, options: dict[str, Any]) -> None:
        known = self.options.setdefault(position, {})
        for name, value in options.items():
            if known.setdefault(name, value) != value:
                raise FormulaError(
                    f"The formula gives {self.variables[position].name} two values "
                    f"of {name}. A variable has one basis in all of its terms."
                )

    @cached_property
    def _dot(self) -> list[int]:
        return [self._add(variable, False) for variable in self._other_columns()]

    def _other_columns(self) -> list[Variable]:
        """Every column not otherwise used, less geometry and identifiers."""
        table = self.table
        for name in table.repeated - self.used:
            table.position(name)
        return [
            Variable(name, (key,))
            for key, name, plain in zip(
                table.keys, table.names, table.plain, strict=True
            )
            if name not in self.used and (plain or self._is_predictor(name))
        ]

    def _is_predictor(self, name: str) -> bool:
        column = self.table.column(name)
        if column.dtype.name == "geometry":
            return False
        self.read[name] = read_values(column, name)
        if is_identifier(self.read[name]):
            self.identifiers.append(name)
            return False
        return True

    def _modifiers(self, node: ParseNode) -> list[int]:
        products = list(self._sum(node))
        if not products or any(
            len(p) != 1 or p[0][0] in self.offsets for p in products
        ):
            raise self.syntax.error("After | list variables joined by +.", node)
        return list(dict.fromkeys(product[0][0] for product in products))

    def _typed(self, variable: Variable) -> Variable:
        """The variable with its kind and levels, which can take reading it."""
        if variable.code:
            found = self._read(variable)
        elif self.table.plain[self.table.positions[variable.name]]:
            return variable
        else:
            found = self.read.get(variable.name) or self._read(variable)
        variable = variable._replace(kind=found.kind, levels=found.levels)
        self.values[variable] = found
        return variable

    def _read(self, variable: Variable) -> Values:
        column = evaluate_column(variable, self.table, self.binder.functions)
        return read_values(column, variable.name)

    def _bare_dot(self, response: Variable) -> Formula:
        """``y ~ .`` needs no algebra, which would be most of a wide screen's time."""
        variables = self._other_columns()
        if self.read:
            variables = list(map(self._typed, variables))
        terms = [Term(v.name, (j,), (False,)) for j, v in enumerate(variables)]
        return Formula(
            self.syntax.text,
            response,
            tuple(variables),
            tuple(terms),
            functions=self.binder.functions,
        )

    def _formula(self, response: Variable) -> Formula:
        syntax = self.syntax
        terms = self._sum(syntax.terms)
        modifiers = (
            [] if syntax.modifiers is None else self._modifiers(syntax.modifiers)
        )
        products = sorted((p for p in terms.values() if p != INTERCEPT), key=len)
        offsets = [p for p in products if any(j in self.offsets for j, _ in p)]
        if any(len(product) > 1 for product in offsets):
            raise FormulaError("An offset cannot be part of an interaction.")
        products = [p for p in products if p[0][0] not in self.offsets]
        for j, options in self.options.items():
            self.variables[j] = self.variables[j]._replace(**options)
        order = list(dict.fromkeys([j for p in products for j, _ in p] + modifiers))
        variables = [self._typed(self.variables[j]) for j in order]
        if any(v.name == response.name for v in variables):
            raise FormulaError(f"The response {response.name} is also a predictor.")
        places = dict(zip(order, range(len(order)), strict=True))
        return Formula(
            syntax.text,
            response,
            tuple(variables),
            labelled(products, places, variables),
            tuple(places[j] for j in modifiers),
            tuple(self._typed(self.variables[p[0][0]]) for p in offsets),
            self.intercept,
            self.binder.functions,
        )

    def _notes(self) -> tuple[str, ...]:
        in_s = (leaf.variables for leaf in self.leaves.values() if leaf.function)
        asked = {
            variable.name for variables in in_s for variable in variables if variable
        }
        factors = [v.name for v in self.values if v.is_factor and v.name in asked]
        note = f"Fitted as a factor, though written in s(): {listing(factors)}."
        return (note,) if factors else ()


def _option_problem(options: dict[str, Any], count: int) -> str | None:
    """Check the options of ``s()`` and put them in their stored form."""
    if "k" in options:
        if (
            not isinstance(options["k"], Integral)
            or not 1 <= int(options["k"]) <= LARGEST_BASIS
        ):
            return f"k must be a whole number from 1 to {LARGEST_BASIS}."
        options["k"] = int(options["k"])
    if "periodic" in options:
        try:
            start, end = map(float, options["periodic"])
        except (TypeError, ValueError):
            start = end = np.nan
        if count > 1 or not -np.inf < start < end < np.inf:
            return (
                "periodic takes one variable's start and end, as in periodic=(0, 24)."
            )
        options["periodic"] = (start, end)
    return None
