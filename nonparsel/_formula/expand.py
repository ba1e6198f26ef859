"""Expand a formula's tree against the columns of a table."""

from __future__ import annotations

import ast
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from patsy.infix_parser import ParseNode

from ..exceptions import FormulaError
from . import algebra
from .algebra import INTERCEPT, Sum
from .evaluation import called_name
from .expressions import Binder
from .labels import labelled
from .leaves import RANDOM, Leaf, OptionError, read_counts, read_leaf
from .random import Written, from_bar, from_smooth, with_random
from .reading import Reader
from .spec import OBSERVED_RANGE, Formula, Term, Variable
from .survival import read_survival
from .syntax import MISPLACED, Bar, Syntax, parse_syntax
from .table import Table
from .values import Values

OPERATIONS = {
    "+": algebra.add,
    "-": algebra.subtract,
    ":": algebra.interact,
    "*": algebra.cross,
    "/": algebra.nest,
}


@dataclass(frozen=True)
class Expansion:
    """A formula, with the values of the variables that had to be read to type it."""

    formula: Formula
    values: dict[Variable, Values]
    doubts: tuple[str, ...]
    notes: tuple[str, ...]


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
        self.leaves: dict[int, Leaf] = {}
        self.used: set[str] = set()
        self.variables: list[Variable] = []
        self.positions: dict[object, int] = {}
        self.options: dict[int, dict[str, Any]] = {}
        self.offsets: set[int] = set()
        self.reader = Reader(self.binder)
        self.polynomials: dict[int, str] = {}
        self.intercept = True

    def run(self, reserved: Collection[str]) -> Expansion:
        syntax = self.syntax
        response, trials = self._response()
        self.used = {*reserved, *map(str, response.columns)}
        inside = [side for bar in syntax.bars for side in bar[:2]]
        for side in filter(None, (syntax.terms, syntax.modifiers, *inside)):
            for node, counts_as_use in self._walk(side):
                leaf = self.leaves[id(node)] = self._leaf(node)
                for variable in filter(None, (*leaf.variables, leaf.by)):
                    if counts_as_use:
                        self.used.update(map(str, variable.columns))
                if leaf.is_smooth or side is syntax.modifiers:
                    self.reader.ordered.update(v.name for v in leaf.variables if v)
        bare = syntax.text.partition("~")[2].strip() == "."
        reader = self.reader
        formula = (self._bare_dot if bare else self._formula)(reader.typed(response))
        read = [*formula.variables, *formula.offsets] if reader.found else []
        if written := self._random_effects():
            formula = with_random(formula, written, reader)
            read += [
                v for v in formula.variables[: -len(formula.grouping)] if v not in read
            ]
        grouping = [formula.variables[j] for j in formula.grouping]
        formula = dataclasses.replace(
            formula,
            trials=trials and reader.typed(trials),
            inputs=reader.inputs_for(read, grouping),
            constants=self.binder.constants,
            functions=self.binder.functions,
        )
        doubts = tuple(reader.doubts(read))
        return Expansion(formula, reader.values, doubts, reader.notes())

    def _random_effects(self) -> list[Written]:
        written = [own for bar in self.syntax.bars for own in self._bar(bar)]
        added, stack = set(), [self.syntax.terms]
        while stack:
            added.add(id(node := stack.pop()))
            stack += {"+": node.args, "-": node.args[:-1]}.get(node.type, [])
        for key, leaf in self.leaves.items():
            if leaf.function == RANDOM:
                if key not in added:
                    raise FormulaError(MISPLACED)
                written.append(from_smooth(leaf, self.reader))
        return written

    def _bar(self, bar: Bar) -> list[Written]:
        self.intercept = True
        sides = []
        for node in bar[:2]:
            products = [p for p in self._sum(node).values() if p != INTERCEPT]
            if any(s or j in self.offsets for product in products for j, s in product):
                message = "A random effect takes plain variables, as in (1 + x | g)."
                raise self.syntax.error(message, node)
            sides.append([tuple(self.variables[j] for j, _ in p) for p in products])
        effects, factors = sides
        if not factors or not (effects or self.intercept):
            message = "A random effect needs a term before its bar, and a group after."
            raise self.syntax.error(message, bar.factors)
        return from_bar([()] * self.intercept + effects, factors, bar.correlated)

    def _response(self) -> tuple[Variable, Variable | None]:
        """The response, and the number of trials if it is given as two counts."""
        node = self.syntax.response
        if node.type == "PYTHON_EXPR":
            tree = self.binder.parse(self.syntax.source(node))
            if isinstance(tree, ast.Call) and called_name(tree) == "cbind":
                return read_counts(tree, self.binder)
            if isinstance(tree, ast.Call) and called_name(tree) == "Surv":
                return read_survival(tree, self.reader), None
            leaf = self._leaf(node)
            if leaf.function is None and leaf.variables[0] is not None:
                return leaf.variables[0], None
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
            elif node.type == "|" and node is not root:
                raise self.syntax.error(MISPLACED, node)
            counts = counts and not (removed and node.type not in "+-")
            for place, child in enumerate(node.args, 1):
                minus = node.type == "-" and place == len(node.args)
                stack.append((child, removed or minus, counts))

    def _leaf(self, node: ParseNode) -> Leaf:
        try:
            return read_leaf(self.binder.parse(self.syntax.source(node)), self.binder)
        except OptionError as error:
            raise self.syntax.error(str(error), node) from None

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

    def _leaf_sum(self, leaf: Leaf) -> Sum:
        if leaf.function == RANDOM:
            return {}
        is_offset = leaf.function == "offset"
        smooth = self.smooth and leaf.is_smooth
        sums: list[Sum] = []
        for place, variable in enumerate(leaf.variables):
            found = self._dot if variable is None else [self._add(variable, is_offset)]
            for position in found if any(leaf.options) else ():
                self._set_options(position, leaf.options[place])
            if leaf.function == "poly" and leaf.variables[0]:
                self.polynomials[found[0]] = leaf.variables[0].name
            sums.append({p: p for p in [((j, smooth),) for j in found]})
        join = algebra.interact if leaf.function == "ti" else algebra.cross
        total = reduce(join if smooth else algebra.add, sums)
        if leaf.by is None:
            return total
        by = algebra.single((self._add(leaf.by, False), False))
        total = algebra.interact(total, by)
        # As in mgcv, a number's coefficient is not centred, and a factor's curves are.
        whole = leaf.function != "ti" and not self.reader.typed(leaf.by).is_factor
        return algebra.add(by, total) if whole else total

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
        if "k" in options:  # A variable has one basis in all of its terms.
            known["k"] = max(known.get("k", 0), options["k"])
        periods = {known.get("periodic"), options.get("periodic")} - {None}
        if len(periods - {OBSERVED_RANGE}) > 1:
            raise FormulaError(
                f"The formula gives {self.variables[position].name} two values "
                "of periodic. A variable has one basis in all of its terms."
            )
        if periods:
            known["periodic"] = (periods - {OBSERVED_RANGE} or periods).pop()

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
            if name not in self.used
            and (plain or self.reader.is_predictor(Variable(name, (key,))))
        ]

    def _modifiers(self, node: ParseNode) -> list[int]:
        products = list(self._sum(node))
        if not products or any(
            len(p) != 1 or p[0][0] in self.offsets for p in products
        ):
            raise self.syntax.error("After | list variables joined by +.", node)
        return list(dict.fromkeys(product[0][0] for product in products))

    def _bare_dot(self, response: Variable) -> Formula:
        """``y ~ .`` needs no algebra, which would be most of a wide screen's time."""
        variables = self._other_columns()
        if self.reader.found:
            variables = list(map(self.reader.typed, variables))
        terms = [Term(v.name, (j,), (False,)) for j, v in enumerate(variables)]
        return Formula(
            self.syntax.text,
            response,
            tuple(variables),
            tuple(terms),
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
        if self.polynomials:
            products = [p for p in products if not self._squares_a_polynomial(p)]
        for j, options in self.options.items():
            self.variables[j] = self.variables[j]._replace(**options)
        order = list(dict.fromkeys([j for p in products for j, _ in p] + modifiers))
        variables = [self.reader.typed(self.variables[j]) for j in order]
        if any(v.name == response.name for v in variables):
            raise FormulaError(f"The response {response.name} is also a predictor.")
        places = dict(zip(order, range(len(order)), strict=True))
        return Formula(
            syntax.text,
            response,
            tuple(variables),
            labelled(products, places, variables),
            tuple(places[j] for j in modifiers),
            tuple(self.reader.typed(self.variables[p[0][0]]) for p in offsets),
            self.intercept,
        )

    def _squares_a_polynomial(self, product: algebra.Product) -> bool:
        """In R the columns of poly() are one term, which has no product with itself."""
        names = [self.polynomials[j] for j, _ in product if j in self.polynomials]
        return len(set(names)) < len(names)
