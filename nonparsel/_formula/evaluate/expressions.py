"""Python expressions inside a formula: tie their names down once.

The stored code reaches columns only as ``Q("name")``. It holds as constants both the
caller's values and any summary of the data, such as ``x.mean()``. New data therefore
goes through exactly the function that the fit used.
"""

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

from ...exceptions import FormulaError
from ..data.columns import is_huge, kind_of
from ..data.table import ColumnName, Table
from ..parse import functions
from ..parse.operators import Rewriter
from ..parse.syntax import QUOTED
from ..spec import Variable
from . import dialect, factors
from .coercion import Coercion
from .evaluation import NAMESPACE, as_series, called_name, callee, columns_of, parsed
from .freezing import freeze
from .snapshots import snapshot
from .subsets import Subsets

DOT = "_every_other_column_"
WORD = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d][\w.]*|(?<![\w.)\]\"'`])\.(?![\w.])")
SMOOTHS = ("s", "te", "ti", "t2")
# Marks a name of the user's that could be taken for one of ours, or is no Python name.
ALIAS = "_users_"
MODULES = {"np": np, "pd": pd}


def called_on(node: ast.AST | None) -> str | None:
    return node.attr if isinstance(node, ast.Attribute) else None


def alias_of(name: str) -> str:
    return ALIAS + name.encode().hex()


def label_of(node: ast.expr) -> str:
    """The expression with its columns as bare names."""
    return ast.unparse(_Label().visit(copy.deepcopy(node)))


class Binder:
    """Turns expressions into variables, for one table and one caller."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table, self.scope = table, scope
        self.borrowed: dict[str, Any] = {}
        self.functions: dict[str, Any] = {}  # those that stored code still names
        self.constants: dict[str, Any] = {}
        self.subsets = Subsets(table.column, self.borrowed, len(table))
        self.doubts: list[str] = []
        self._known: dict[str, Variable] = {}

    def parse(self, text: str) -> ast.expr:
        """Parse one expression, quoting the column names that Python cannot read."""

        def quote(match: re.Match[str]) -> str:
            word = match[0]
            if word == ".":
                return DOT
            if word[0] == "`":
                return f"Q({word[1:-1]!r})"
            before, after = text[: match.start()].rstrip(), text[match.end() :]
            if keyword.iskeyword(word) and _is_syntax(word, before, after):
                return word
            if re.match(r"\s*(\(|=(?!=))", after):
                return dialect.DOTTED.get(word, word)
            awkward = (
                "." in word
                or keyword.iskeyword(word)
                or not unicodedata.is_normalized("NFKC", word)
            )
            if word[0] in "\"'" or not awkward:
                return word
            head = word.partition(".")[0]
            known = head in self.table or head in self.scope or head in MODULES
            misspelt = "." in word and not known
            return f"Q({word!r})" if word in self.table or misspelt else word

        rewrite = Rewriter(self._reads_column)
        try:
            code = WORD.sub(quote, text)
            code = code if code.isidentifier() else rewrite(code)
            tree = parsed(dialect.with_powers(code, self.table))
        except FormulaError:
            raise
        except SyntaxError, ValueError:
            raise FormulaError(
                f"Cannot read {text!r} in the formula. Join terms with +, and put an "
                "awkward column name in backticks, as in `my column`."
            ) from None
        for written, read in rewrite.regrouped:
            self._compare_groupings(written, read)
        return tree

    def doubt(self, sentence: str) -> None:
        """Tell the user where Python and R would read the formula in two ways."""
        self.doubts.append(sentence)

    def _reads_column(self, code: str) -> bool:
        words = WORD.findall(code)
        return any(w == "Q" or w.partition(".")[0] in self.table for w in words)

    def _compare_groupings(self, written: str, read: str) -> None:
        """Warn if Python's own grouping of a condition makes sense too."""
        try:
            python, r = parsed(written), parsed(read)
            bound = [_Names(self, tree).bound(coerce=False) for tree in (python, r)]
        except SyntaxError, ValueError:
            return
        if Coercion(self.subsets, self.doubt, label_of).is_ambiguous(*bound):
            self.doubt(
                f"{written} is read as R reads it, {label_of(r)}. Python would read "
                f"{label_of(python)}. Add the brackets that you mean."
            )

    def variable(self, node: ast.expr, label: str = "", form: str = "{0}") -> Variable:
        """``form`` is stored code to put round the expression, at each ``{0}``."""
        names = _Names(self, node)
        if not label and (column := names.column_named(node)) is not None:
            return Variable(str(column), (column,))
        if (key := f"{ast.dump(node)} {label}") not in self._known:
            label = label or label_of(node)
            bound = form.format(f"({ast.unparse(names.bound())})")
            if not names.columns:
                raise FormulaError(
                    f"{label} in the formula uses no column of the data."
                )
            tree, depends = freeze(
                parsed(bound), self.table, self.borrowed, self.constants
            )
            for part in ast.walk(tree):
                if isinstance(part, ast.Name) and part.id in self.borrowed:
                    self.functions[part.id] = self.borrowed[part.id]
            columns = tuple(dict.fromkeys(names.columns))
            self._known[key] = Variable(
                label, columns, code=ast.unparse(tree), depends=depends
            )
        return self._known[key]

    def constant(self, node: ast.expr) -> Any:
        """The value of an option such as ``k=20``."""
        words = {
            word: eval(code, {**NAMESPACE}) for word, code in dialect.WORDS.items()
        }
        names = {**NAMESPACE, **words, **self.scope, **MODULES}
        try:
            return eval(ast.unparse(_Vectors().visit(copy.deepcopy(node))), names)
        except Exception as error:
            raise FormulaError(
                f"Cannot compute {ast.unparse(node)} in the formula: {error}"
            ) from error

    def borrow(self, name: str) -> ast.expr:
        """The code for one of the caller's names."""
        value = self.scope[name]
        own_name = getattr(value, "__name__", None) if callable(value) else None
        for short, module in MODULES.items():
            if value is module:
                return parsed(short)
            if isinstance(own_name, str) and vars(module).get(own_name) is value:
                return parsed(f"{short}.{own_name}")
        if name in NAMESPACE or hasattr(builtins, name):
            name = alias_of(name)
        if name not in self.borrowed:
            self.borrowed[name] = snapshot(value)
        return parsed(name)


class _Names(ast.NodeTransformer):
    """A name that is called is a function; any other is first of all a column."""

    def __init__(self, binder: Binder, root: ast.expr) -> None:
        self.binder, self.table, self.root = binder, binder.table, root
        self.columns: list[ColumnName] = []
        self.parents: dict[ast.AST, ast.AST] = {}
        self.local: set[str] = set()
        self.whole: set[ast.expr] = set()

    def bound(self, coerce: bool = True) -> ast.expr:
        root = copy.deepcopy(self.root)
        for node in ast.walk(root):
            self.parents.update(dict.fromkeys(ast.iter_child_nodes(node), node))
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
        root = self.visit(root)
        return self._coerced(root) if coerce else root

    def _coerced(self, node: ast.expr) -> ast.expr:
        return Coercion(self.binder.subsets, self.binder.doubt, label_of).visit(node)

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
        if not self._stays_whole(node, self.table.column(column)):
            return parsed(f"Q({str(column)!r})")
        self.whole.add(exact := parsed(f"Q({str(column)!r}, True)"))
        return exact

    def _stays_whole(self, node: ast.expr, column: pd.Series) -> bool:
        """Integers count as floats, which cannot overflow, unless digits matter."""
        if kind_of(column) != "integer":
            return False
        parent = self.parents.get(node)
        operator = getattr(parent, "op", None)
        bits = ast.BitAnd | ast.BitOr | ast.RShift
        if called_on(parent) == "astype" or isinstance(operator, bits):
            return True
        if isinstance(parent, ast.Subscript):
            return parent.slice is node
        matched = (
            isinstance(parent, ast.Compare)
            or isinstance(operator, ast.Mod | ast.FloorDiv | ast.Sub)
            or called_on(parent)
            in ("isin", "map", "replace", "apply", "eq", "ne", "min", "max")
            or (parent is not None and callee(parent) in (*dialect.FACTORS, "groupby"))
        )
        return matched and is_huge(column)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name, scope = node.id, self.binder.scope
        if name in self.local:
            return node
        if name in self.table:
            return self._column(node)
        if name in scope:
            value, parent = scope[name], self.parents.get(node, node)
            if (
                isinstance(value, np.ndarray | pd.Series)
                and value.shape[:1] == (len(self.table),)
                and callee(parent) not in ("isin", "map")
            ):
                return self._column(node)  # Rows must come from the data: an error.
            return self.binder.borrow(name)
        if name in dialect.WORDS:
            return parsed(dialect.WORDS[name])
        known = name in NAMESPACE or name in ("int", "float", "str", "bool", "len")
        return node if known else self._column(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Sub) or not self.whole & {node.left, node.right}:
            return node
        # A difference of long integers is taken exactly, and then goes on as a float.
        return ast.Call(parsed("_numbers"), [node], [])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        match node.value:
            case ast.Name(id=name) if name in MODULES:
                # A column can have a module's name, and its own methods.
                if name not in self.table or hasattr(MODULES[name], node.attr):
                    return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called_name(node)
        if _fills_output(_numpy_function(node), node):
            if callee(node) != "log":
                raise FormulaError(f"{label_of(node)} has too many arguments.")
            return self._filled("log", self._arguments(node))
        if name is None or name in self.local:
            return self.generic_visit(node)
        if name == "Q":
            return self._column(node)
        if name in (*SMOOTHS, "offset") and not callable(self.binder.scope.get(name)):
            raise FormulaError(f"{name}() cannot stand inside another function.")
        theirs = self.binder.scope.get(name) if name not in ("I", "C") else None
        ours = name in (*NAMESPACE, *functions.FUNCTIONS, *dialect.FACTORS, "c")
        if callable(theirs) and not (ours and _fills_output(theirs, node)):
            own = self._arguments(copy.deepcopy(node) if ours else node)
            own.func = self.binder.borrow(name)
            # Ours steps in for a namesake that cannot do the job, as math.log cannot.
            if not ours or self.binder.subsets.run(own) is not None:
                return own
        if name in dialect.FACTORS:
            return self._factor(node)
        if not ours and not hasattr(builtins, name):
            advice = dialect.ADVICE.get(
                name,
                "Write s(x) for a curve, C(x) for a factor, and np.NAME for a NumPy "
                "function.",
            )
            raise FormulaError(
                f"The formula calls {name}(), which is not defined here. {advice}"
            )
        self._arguments(node)
        if name == "c":
            return ast.List(node.args, ast.Load())
        if name in functions.FUNCTIONS and not self._is_pythons(node):
            return self._filled(name, node)
        return node

    def _is_pythons(self, node: ast.Call) -> bool:
        """Whether a name that both languages have is used as only Python can use it."""
        lists = ast.List | ast.Tuple | ast.GeneratorExp | ast.ListComp
        return hasattr(builtins, str(called_name(node))) and (
            not columns_of(node) or any(isinstance(a, lists) for a in node.args)
        )

    def _arguments(self, node: ast.Call) -> ast.Call:
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node

    def _filled(self, name: str, node: ast.Call) -> ast.expr:
        converts = name.startswith("as_") and node.args
        found = self.binder.subsets.run(node.args[0]) if converts else None
        if found and kind_of(as_series(found.value)) in ("text", "category"):
            raise FormulaError(
                f"{label_of(node.func)}() of a factor is not supported. Give each "
                'level its number, as in g.map({"low": 1, "high": 2}), or use '
                "g.cat.codes."
            )
        unnamed = [f"({ast.unparse(argument)})" for argument in node.args]
        named = {str(o.arg): f"({ast.unparse(o.value)})" for o in node.keywords}
        return parsed(functions.code_for(name, unnamed, named))

    def _factor(self, node: ast.Call) -> ast.expr:
        label = label_of(node)
        options = {
            name: self.binder.constant(value)
            for name, value in dialect.factor_options(node).items()
        }
        call = ast.Call(parsed("C"), [self.visit(node.args[0])], [])
        if not options:
            return call
        if (found := self.binder.subsets.run(self._coerced(call))) is not None:
            lists = factors.arranged(found.value, options, label, self.binder.doubt)
            call.args += [parsed(repr(own)) for own in lists]
        return call


def _is_syntax(word: str, before: str, after: str) -> bool:
    """Whether a keyword stands where no column of that name could."""
    if word == "lambda":
        return bool(re.match(r"\s+\w+\s*[,:]", after))
    previous = re.search(r"""(\w+|[)\]"'`])$""", before)
    follows_value = previous is not None and not keyword.iskeyword(previous[0])
    return follows_value or (word == "in" and before[-1:] == "%" == after[:1])


def _numpy_function(call: ast.Call) -> Any:
    """NumPy's function of this name, unless R's has arguments of its own."""
    name = ast.unparse(call.func)
    if name.startswith("np.") or (name in NAMESPACE and name != "log"):
        return getattr(np, name.removeprefix("np."), None)
    return None


def _fills_output(function: Any, call: ast.Call) -> bool:
    """Whether NumPy would take the last argument for a place to write its result."""
    return isinstance(function, np.ufunc) and len(call.args) > function.nin


class _Vectors(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return ast.List(node.args, ast.Load()) if called_name(node) == "c" else node


class _Label(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) == "Q" and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """``(a | b) == 0`` needs the brackets that Python would leave out."""
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        for place, side in enumerate(sides):
            if isinstance(side, ast.BinOp) and isinstance(
                side.op, ast.BitAnd | ast.BitOr
            ):
                masks = ast.Constant in (type(side.left), type(side.right))
                sides[place] = side if masks else ast.Name(f"({ast.unparse(side)})")
        return ast.Compare(sides[0], node.ops, sides[1:])

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        node.arg = "na.rm" if node.arg == "na_rm" else node.arg
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        spelt = {stand_in: name for name, stand_in in dialect.DOTTED.items()}
        name = spelt.get(node.id, node.id)
        if re.fullmatch(rf"{ALIAS}([0-9a-f]{{2}})+", name):
            name = bytes.fromhex(name.removeprefix(ALIAS)).decode(errors="replace")
        return ast.Name(name, ast.Load())
