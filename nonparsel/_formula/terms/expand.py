"""Expand a formula's tree against the columns of a table."""

import ast
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from patsy.infix_parser import ParseNode

from ..._runtime.wording import listing
from ...exceptions import FormulaError
from ..coding import coding_doubts
from ..constraints import guarded
from ..data.table import Table
from ..data.values import Values
from ..evaluate.evaluation import called_name
from ..evaluate.expressions import Binder
from ..parse.syntax import MISPLACED, WITHIN, Bar, Syntax, parse_syntax
from ..spec import Formula, Term, Variable
from .bars import LONE_BAR, is_bracketed
from .bases import OptionError
from .dot import Dot
from .labels import labelled
from .leaves import RANDOM, Leaf, read_counts, read_leaf
from .random import Written, from_bar, from_smooth, with_random
from .strata import ALONE, STRATA, read_strata
from .sums import Sums
from .survival import read_survival
from .variables import Reader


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
    varying: bool,
) -> Expansion:
    """Expand a formula.

    The dot skips the ``reserved`` columns. With ``smooth`` False, ``s(x)`` is ``x``.
    ``varying`` says whether the method takes effect modifiers.
    """
    try:
        syntax = parse_syntax(text, varying)
        return _Expander(syntax, table, scope, smooth, reserved).run()
    except RecursionError, MemoryError:
        raise FormulaError("The formula is nested too deeply to read.") from None


class _Expander:
    def __init__(
        self,
        syntax: Syntax,
        table: Table,
        scope: Mapping[str, Any],
        smooth: bool,
        reserved: Collection[str],
    ) -> None:
        self.syntax, self.table = syntax, table
        self.binder = Binder(table, scope)
        self.reader = Reader(self.binder)
        self.response, self.trials = self._response()
        self.dot = Dot(self.reader, self.response, reserved)
        self.sums = Sums(syntax, self.dot, smooth)

    def run(self) -> Expansion:
        syntax, reader, trials = self.syntax, self.reader, self.trials
        self._read_leaves()
        strata = self._strata()
        bare = syntax.text.partition("~")[2].strip() == "."
        formula = (self._bare_dot if bare else self._formula)(
            reader.typed(self.response)
        )
        read = [*formula.variables, *formula.offsets] if reader.found else []
        if written := self._random_effects():
            formula = with_random(formula, written, reader)
            read += [
                v for v in formula.variables[: -len(formula.grouping)] if v not in read
            ]
        if any(own.get("constraint") for own in self.sums.options.values()):
            formula, left_out = guarded(formula, self.sums.by_power())
            reader.remarks += left_out
        grouping = [formula.variables[j] for j in formula.grouping]
        formula = dataclasses.replace(
            formula,
            trials=trials and reader.typed(trials),
            strata=strata,
            inputs=reader.inputs_for(read, [*grouping, *strata]),
            constants=self.binder.constants,
            functions=self.binder.functions,
        )
        if is_bracketed(syntax.text):
            reader.remarks.append(LONE_BAR[bool(formula.modifiers)])
        doubts = (*reader.doubts(read), *coding_doubts(formula))
        notes = reader.notes() + self.dot.notes() + self._unused_gaps(formula)
        return Expansion(formula, reader.values, doubts, notes)

    def _read_leaves(self) -> None:
        syntax = self.syntax
        groups = [bar.factors for bar in syntax.bars]
        slopes = [bar.effects for bar in syntax.bars]
        for side in filter(None, (syntax.terms, syntax.modifiers, *slopes, *groups)):
            is_group = any(side is group for group in groups)
            for node, is_term in self._walk(side):
                leaf = self.sums.leaves[id(node)] = self._leaf(node)
                if side is syntax.modifiers or is_group:
                    self.dot.take(leaf.variables)
                elif side is syntax.terms and is_term:
                    self.dot.take_for_term(leaf)
                if leaf.function == "offset" and id(node) not in self._added:
                    self.binder.doubt(
                        f"{syntax.source(node)} is subtracted or crossed, where R "
                        "would simply add it. To subtract one, write offset(-x)."
                    )
                if leaf.is_smooth or side is syntax.modifiers:
                    self.reader.ordered.update(v.name for v in leaf.variables if v)
                if syntax.is_condition(node) and (
                    is_group or not syntax.stands_alone(node)
                ):
                    self.binder.doubt(
                        f"{syntax.source(node)} is read as a variable by itself, where "
                        "R would compare all that stands on either side. Put the whole "
                        "condition in I()."
                    )

    def _unused_gaps(self, formula: Formula) -> tuple[str, ...]:
        """R drops the rows with a gap in a column that the formula subtracts."""
        if "-" not in self.syntax.masked:
            return ()
        used = {
            str(c) for v in (*formula.variables, *formula.offsets) for c in v.columns
        }
        named = dict.fromkeys(str(c) for v in self.sums.variables for c in v.columns)
        gappy = [c for c in named if c not in used and self.table.column(c).hasnans]
        note = (
            f"Gaps in a subtracted column drop no rows, unlike in R: {listing(gappy)}."
        )
        return (note,) * bool(gappy)

    @cached_property
    def _added(self) -> set[int]:
        """The ids of the nodes that are simply added to the terms."""
        added, stack = set(), [self.syntax.terms]
        while stack:
            added.add(id(node := stack.pop()))
            stack += {"+": node.args, "-": node.args[:-1]}.get(node.type, [])
        return added

    def _strata(self) -> tuple[Variable, ...]:
        leaves = {k: v for k, v in self.sums.leaves.items() if v.function == STRATA}
        if leaves and (self.response.kind != "survival" or leaves.keys() - self._added):
            raise FormulaError(ALONE)
        named = dict.fromkeys(v for own in leaves.values() for v in own.variables if v)
        self.dot.take(named)
        return tuple(map(self.reader.as_factor, named))

    def _random_effects(self) -> list[Written]:
        written = [own for bar in self.syntax.bars for own in self._bar(bar)]
        for key, leaf in self.sums.leaves.items():
            if leaf.function == RANDOM:
                if key not in self._added:
                    raise FormulaError(MISPLACED)
                written += from_smooth(leaf, self.reader)
        return written

    def _bar(self, bar: Bar) -> list[Written]:
        slopes, intercept = self._plain_products(bar.effects)
        effects, factors = (
            [()] * intercept + slopes,
            self._plain_products(bar.factors)[0],
        )
        if not factors or not effects:
            message = "A random effect needs a term before its bar, and a group after."
            raise self.syntax.error(message, bar.factors)
        written = from_bar(effects, factors, bar.correlated, self.reader)
        if any(own.levels for own in written):
            self.reader.remarks.append(
                "With ||, the effects of a factor's levels are uncorrelated too. lme4 "
                "would let those correlate."
            )
        return written

    def _plain_products(
        self, node: ParseNode
    ) -> tuple[list[tuple[Variable, ...]], bool]:
        sums = self.sums
        products, intercept = sums.products(node)
        if any(s or j in sums.offsets for product in products for j, s in product):
            message = "A random effect takes plain variables, as in (1 + x | g)."
            raise self.syntax.error(message, node)
        return [tuple(sums.variables[j] for j, _ in p) for p in products], intercept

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
        """The leaves, and whether each is added or removed as a term by itself."""
        stack = [(root, False, True)]
        while stack:
            node, removed, is_term = stack.pop()
            if node.type == "PYTHON_EXPR":
                yield node, is_term
            elif node.type == "|" and node is not root:
                raise self.syntax.error(MISPLACED, node)
            is_term &= node.type not in (":", WITHIN)
            is_term &= node.type in "+-" or not removed
            for place, child in enumerate(node.args, 1):
                last = place == len(node.args)
                minus, nested = (last and node.type == sign for sign in "-/")
                stack.append((child, removed or minus, is_term and not nested))

    def _leaf(self, node: ParseNode) -> Leaf:
        try:
            tree = self.binder.parse(self.syntax.source(node))
            if isinstance(tree, ast.Call) and called_name(tree) == STRATA:
                return read_strata(tree, self.binder)
            return read_leaf(tree, self.binder)
        except OptionError as error:
            raise self.syntax.error(str(error), node) from None

    def _modifiers(self, node: ParseNode) -> list[int]:
        products, offsets = self.sums.products(node)[0], self.sums.offsets
        if not products or any(len(p) != 1 or p[0][0] in offsets for p in products):
            raise self.syntax.error("After | list variables joined by +.", node)
        return list(dict.fromkeys(product[0][0] for product in products))

    def _bare_dot(self, response: Variable) -> Formula:
        """``y ~ .`` needs no algebra, which would be most of a wide screen's time."""
        variables = self.dot.variables()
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
        syntax, sums = self.syntax, self.sums
        products, intercept = sums.products(syntax.terms)
        modifiers = (
            [] if syntax.modifiers is None else self._modifiers(syntax.modifiers)
        )
        products.sort(key=len)
        offsets = [p for p in products if any(j in sums.offsets for j, _ in p)]
        if any(len(product) > 1 for product in offsets):
            raise FormulaError("An offset cannot be part of an interaction.")
        products = [p for p in products if p[0][0] not in sums.offsets]
        for j, options in sums.options.items():
            sums.variables[j] = sums.variables[j]._replace(**options)
        within = {j: surface.variables for j, surface in sums.surfaces.items()}
        used = [v for p in products for j, _ in p for v in within.get(j, (j,))]
        order = list(dict.fromkeys(used + modifiers))
        variables = [self.reader.typed(sums.variables[j]) for j in order]
        if any(v.name == response.name for v in variables):
            raise FormulaError(f"The response {response.name} is also a predictor.")
        places = dict(zip(order, range(len(order)), strict=True))
        return Formula(
            syntax.text,
            response,
            tuple(variables),
            labelled(products, places, variables, sums.surfaces),
            tuple(places[j] for j in modifiers),
            tuple(self.reader.typed(sums.variables[p[0][0]]) for p in offsets),
            intercept,
        )
