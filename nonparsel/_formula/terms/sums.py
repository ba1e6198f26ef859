"""A side of the formula, multiplied out into a sum of products of variables."""

from functools import cached_property, reduce
from typing import Any

from patsy.infix_parser import ParseNode

from ..._runtime.wording import listing
from ...exceptions import FormulaError
from ..constraints import read_constraint
from ..parse import algebra
from ..parse.algebra import INTERCEPT, Product, Sum
from ..parse.syntax import WITHIN, Syntax
from ..spec import OBSERVED_RANGE, FixedBasis, Term, Variable
from .dot import Dot
from .leaves import RANDOM, Leaf
from .strata import STRATA

OPERATIONS = {
    "+": algebra.add,
    "-": algebra.subtract,
    ":": algebra.interact,
    "*": algebra.cross,
    "/": algebra.nest,
    WITHIN: algebra.within,
}


class Sums:
    """``leaves`` has each leaf by its node's id. Products are of ``variables``.

    One of those stands for each of the ``surfaces``, so the algebra keeps it whole.
    """

    def __init__(self, syntax: Syntax, dot: Dot, smooth: bool) -> None:
        self.syntax, self.dot, self.reader, self.smooth = (
            syntax,
            dot,
            dot.reader,
            smooth,
        )
        self.leaves: dict[int, Leaf] = {}
        self.variables: list[Variable] = []
        self.positions: dict[object, int] = {}
        self.options: dict[int, dict[str, Any]] = {}
        self.offsets: set[int] = set()
        self.polynomials: dict[int, list[int]] = {}
        self.surfaces: dict[int, Term] = {}
        self._bases: dict[int, FixedBasis | None] = {}
        self.intercept, self.subtracting = True, False
        #: The products that were written out, and not just made by a power.
        self.written: set[Product] = set()

    def products(self, node: ParseNode) -> tuple[list[Product], bool]:
        """In the order written, and whether there is an intercept beside them."""
        self.intercept = True
        terms = self.of(node)
        if self.dot.is_used and any(len(product) > 1 for product in terms):
            terms = algebra.without_self_products(terms, set(self._dot))
            if node is self.syntax.terms:
                self._compare_dots(terms)
        products = [product for product in terms.values() if product != INTERCEPT]
        for product in products if self.surfaces or any(self._bases.values()) else ():
            self._check_product(product)
        return algebra.substituted(products, self.polynomials), self.intercept

    def by_power(self) -> set[frozenset[str]]:
        """The variables' names in each product that only a power made."""
        products = self.of(self.syntax.terms).keys() - self.written - {INTERCEPT}
        return {frozenset(self.variables[j].name for j, _ in p) for p in products}

    def of(self, node: ParseNode) -> Sum:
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
            else:
                total = self._combined(total, operation)
        return total

    def _combined(self, left: Sum, operation: ParseNode) -> Sum:
        self.subtracting ^= operation.type == "-"
        right = self.of(operation.args[1])
        self.subtracting ^= operation.type == "-"
        if operation.type in (":", WITHIN) and (
            INTERCEPT in left or INTERCEPT in right
        ):
            self.reader.binder.doubt(
                "(1 + a):b is read as b + a:b, where R would leave out b. Write the "
                "terms out."
            )
        if operation.type in "+-":
            return OPERATIONS[operation.type](left, right)
        return self._as_written(OPERATIONS[operation.type](left, right))

    def _as_written(self, terms: Sum) -> Sum:
        if not self.subtracting:
            self.written.update(terms)
        return terms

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
            return self._as_written(self._leaf_sum(self.leaves[id(node)]))
        if node.type == "+":
            return self.of(node.args[0])
        # As in R, the last word on the intercept stands.
        if node.type == "ONE":
            if self.syntax.source(node) == "1":  # Not the place of a random effect.
                self.intercept = not self.subtracting
            return {INTERCEPT: INTERCEPT}
        if node.type == "ZERO" or (node.type == "-" and node.args[0].type == "ONE"):
            self.intercept = self.subtracting
            return {}
        raise self.syntax.error(
            "Expected a term here. Put a column name that is a number in `backticks`, "
            "and arithmetic in I().",
            node,
        )

    def _leaf_sum(self, leaf: Leaf) -> Sum:
        if leaf.function in (RANDOM, STRATA):
            return {}
        if leaf.function == "poly":  # As in R, one term until the algebra is done.
            degrees = [self._add(v, False) for v in leaf.variables if v]
            self.polynomials[degrees[0]] = degrees
            return algebra.single((degrees[0], False))
        basis = leaf.options[0].get("basis") if leaf.options else None
        if (basis or leaf.surface) and not self.smooth:
            raise FormulaError(
                'ns(), bs(), fx=True, bs="gp" and bs="sos" are for COSSO. With this '
                "method, name the variables alone."
            )
        if leaf.surface:
            return self._surface(leaf)
        is_offset = leaf.function == "offset"
        smooth = self.smooth and leaf.is_smooth
        sums: list[Sum] = []
        for place, variable in enumerate(leaf.variables):
            found = self._dot if variable is None else [self._add(variable, is_offset)]
            for position in found if any(leaf.options) else ():
                self._set_options(position, leaf.options[place])
            for position in found if smooth else ():
                self._set_basis(position, basis)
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

    def _surface(self, leaf: Leaf) -> Sum:
        own = tuple(self._add(v, False) for v in leaf.variables if v)
        label = f"s({', '.join(self.variables[j].name for j in own)})"
        term = Term(label, own, (True, True), leaf.surface)
        for known in self.surfaces.values():
            if set(known.variables) == set(own) and known != term:
                raise FormulaError(f"The formula has the surface {label} in two forms.")
        position = self._add(Variable(label, (), code="surface"), False)
        self.surfaces[position] = term
        return algebra.single((position, True))

    def _set_basis(self, position: int, basis: FixedBasis | None) -> None:
        basis = basis and basis._replace(written="")
        if self._bases.setdefault(position, basis) != basis:
            raise FormulaError(
                f"The formula gives {self.variables[position].name} a fixed basis and "
                "another curve. A variable has one basis in all of its terms."
            )

    def _check_product(self, product: Product) -> None:
        for j, smooth in product:
            name = self.variables[j].name
            if j in self.surfaces and len(product) > 1:
                raise FormulaError(
                    f"The surface {name} cannot be part of an interaction. Add it by "
                    "itself, outside any power."
                )
            if smooth and self._bases.get(j) and (j, False) in product:
                raise FormulaError(f"{name} cannot multiply its own fixed basis.")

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
        if "constraint" in options:
            if not self.smooth:
                raise FormulaError('Only method="cosso" takes a constraint.')
            both = known.get("constraint"), options["constraint"]
            known["constraint"] = read_constraint(*both)
        if "basis" in options:
            known.setdefault("basis", options["basis"])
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
        return [self._add(variable, False) for variable in self.dot.variables()]

    def _compare_dots(self, terms: Sum) -> None:
        """Warn where R, whose dot has every column, would make other interactions."""
        plain = [
            leaf.variables[0] for leaf in self.leaves.values() if not leaf.function
        ]
        named = {
            v.name: v for v in plain if v and not v.code and v.name in self.dot.taken
        }
        if None not in plain or not named:
            return
        ours, intercept = self._dot, self.intercept
        self._dot = ours + [self._add(variable, False) for variable in named.values()]
        theirs = self.of(self.syntax.terms)
        self._dot, self.intercept = ours, intercept
        if {p for p in theirs if len(p) > 1} != {p for p in terms if len(p) > 1}:
            self.reader.binder.doubt(
                f"The dot's interactions leave out {listing(named)}, where R's would "
                "not. To say so, subtract inside the brackets, as in (. - x)^2."
            )
