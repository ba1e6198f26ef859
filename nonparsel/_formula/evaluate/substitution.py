"""Put the owner's functions in place of the unsafe parts of a formula from a file."""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from ..._runtime.caller import warn
from ..._runtime.wording import listing
from ...exceptions import DataWarning, LoadError
from ..spec import Formula, Variable
from .evaluation import GAP_SETTERS, GAP_TESTS, callee, columns_of, parsed
from .expressions import alias_of, label_of
from .freezing import CONSTANT
from .safety import FUNCTIONS, LONGEST, operands

# Methods that call the function that they are given.
APPLIERS = ("apply", "map", "pipe", "transform")


def secured(formula: Formula, supplied: Mapping[str, Any]) -> Formula:
    """The formula with only safe code and the owner's functions, or an error."""
    constants = {k: v for k, v in formula.constants.items() if k.startswith(CONSTANT)}
    guard = _Guard(supplied, constants)
    variables = tuple(map(guard.variable, formula.variables))
    offsets = tuple(map(guard.variable, formula.offsets))
    strata = tuple(map(guard.variable, formula.strata))
    if guard.wanted:
        keys = ", ".join(f"{key[:200]!r}: ..." for key in guard.wanted)
        raise LoadError(
            f"The formula uses {listing(key[:200] for key in guard.wanted)}, outside "
            "the safe set, and loading never runs code from a file. Supply it: "
            f"load(path, functions={{{keys}}}), where "
            + "; ".join(f"{key[:200]!r} is {how}" for key, how in guard.wanted.items())
            + "."
        )
    return dataclasses.replace(
        formula,
        variables=variables,
        offsets=offsets,
        strata=strata,
        # A file's code for the response is never run.
        response=formula.response._replace(code=""),
        trials=formula.trials and formula.trials._replace(code=""),
        constants=constants,
        functions=guard.functions,
    )


class _Guard:
    """Asks for as little as it can, so that what the fit froze stays frozen."""

    def __init__(
        self, supplied: Mapping[str, Any], constants: Mapping[str, Any]
    ) -> None:
        self.supplied, self.constants = supplied, constants
        self.functions: dict[str, Any] = {}
        self.wanted: dict[str, str] = {}
        self._lacking: dict[str, str] = {}
        self._label = ""

    def variable(self, variable: Variable) -> Variable:
        if not variable.code:
            return variable
        self._lacking, self._label = {}, variable.name
        try:
            tree = parsed(variable.code) if len(variable.code) <= LONGEST else None
            as_written = tree is None or label_of(tree) == variable.name
            safe = tree and self._secure(tree)
            if safe and not self._lacking:
                return variable._replace(code=ast.unparse(safe))
        except SyntaxError, ValueError, RecursionError, MemoryError:
            safe, as_written = None, True
        if safe and variable.name not in self.supplied:
            self.wanted |= self._lacking
            return variable
        if safe and not as_written:
            warn(
                f"The function for {variable.name} replaces the values that were fixed "
                "at the fit, so predictions may move. To keep them, supply only "
                f"{', '.join(map(repr, self._lacking))}.",
                DataWarning,
            )
        self._lacking = {}
        columns = [parsed(f"Q({str(name)!r})") for name in variable.columns]
        call = self._stand_in(variable.name, columns, tree if safe else None)
        self.wanted |= self._lacking
        depends = "untested" if variable.depends == "row" else variable.depends
        return variable._replace(code=ast.unparse(call), depends=depends)

    def _secure(self, node: ast.expr) -> ast.expr | None:
        """None if it is unsafe and reads no column, so that a larger part must go."""
        code, lacking = ast.unparse(node), dict(self._lacking)
        parts = self._operands(node)
        if parts is not None:
            found = {part: self._secure(part) for part in parts}
            if all(found.values()):
                return _Swap(found).visit(node)
        self._lacking, node = lacking, parsed(code)
        if not columns_of(node):
            return None
        label = label_of(node)
        if label in self._label:
            inputs = [parsed(f"Q({name!r})") for name in columns_of(node)]
        else:  # It holds frozen values, which the function must not compute again.
            inputs = self._safe_parts(node)
        return self._stand_in(label, inputs, node)

    def _operands(self, node: ast.expr) -> list[ast.expr] | None:
        """As `operands`, once any function of the owner's has been put in place."""
        if not isinstance(node, ast.Call):
            return operands(node, self.constants)
        if isinstance(node.func, ast.Attribute) and node.func.attr in APPLIERS:
            given = node.args[0] if len(node.args) == 1 and not node.keywords else node
            if _is_name(given) and operands(given, self.constants) is None:
                node.args = [self._function(given)]
                return [node.func.value]
        name = ast.unparse(node.func)
        overridden = name == "round" and name in self.supplied
        if _is_name(node.func) and (name not in FUNCTIONS or overridden):
            known = label_of(node.func) in self.supplied
            if known or (columns_of(node) and label_of(node) not in self.supplied):
                node.func = self._function(node.func)
                return [*node.args, *(option.value for option in node.keywords)]
        return operands(node, self.constants)

    def _function(self, name: ast.expr) -> ast.expr:
        if ast.unparse(name) in FUNCTIONS and label_of(name) not in self.supplied:
            return name
        return self._alias(label_of(name), "your own definition of that function")

    def _safe_parts(self, node: ast.AST) -> list[ast.expr]:
        """The largest safe parts that read a column."""
        found: dict[str, ast.expr] = {}
        for part in ast.iter_child_nodes(node):
            is_value = isinstance(part, ast.Call | ast.BinOp | ast.Compare)
            if isinstance(part, ast.expr) and is_value and self._is_safe(part):
                inner = [part] if columns_of(part) else []
            else:
                inner = self._safe_parts(part)
            found |= {ast.unparse(item): item for item in inner}
        return list(found.values())

    def _is_safe(self, node: ast.expr) -> bool:
        parts = operands(node, self.constants)
        return parts is not None and all(map(self._is_safe, parts))

    def _stand_in(
        self, label: str, inputs: list[ast.expr], original: ast.expr | None
    ) -> ast.expr:
        listed = ", ".join(label_of(part)[:200] for part in inputs)
        how = f"a function that computes this when called with {listed}"
        call = ast.Call(self._alias(label, how), inputs, [])
        parts = ast.walk(original) if original else ()
        if any(callee(part) in GAP_SETTERS | GAP_TESTS for part in parts):
            return ast.Call(parsed("_own_gaps"), [call], [])
        return call

    def _alias(self, key: str, how: str) -> ast.expr:
        """Its name in the code, which is also what a later load will ask for."""
        if key not in self.supplied:
            self._lacking[key] = how
        self.functions[alias_of(key)] = self.supplied.get(key)
        return parsed(alias_of(key))


def _is_name(node: ast.expr) -> bool:
    """Whether it is a plain or dotted name, which no column is in stored code."""
    return re.fullmatch(r"[^\W\d][\w.]*", ast.unparse(node)) is not None


class _Swap(ast.NodeTransformer):
    def __init__(self, swaps: Mapping[ast.expr, ast.expr | None]) -> None:
        self.swaps = swaps

    def visit(self, node: Any) -> Any:
        return self.swaps.get(node) or self.generic_visit(node)
