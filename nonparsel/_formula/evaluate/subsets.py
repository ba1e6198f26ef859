"""Try an expression on subsets of the rows, to see what each row's value depends on."""

import ast
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Ints
from ..data.columns import NUMBERS, as_floats, kind_of
from ..data.inputs import level_names
from .evaluation import (
    ELEMENTWISE,
    Computed,
    Read,
    as_series,
    called_name,
    columns_of,
    evaluate,
    is_per_row,
)

# A summary of so many rows still differs from that of all by far more than rounding.
MOST_ROWS = 1000
# As a share of the values' spread. It lets single precision round differently.
TOLERANCE = 1e-6
UFUNCS = {
    f"np.{name}"
    for name, value in vars(np).items()
    if isinstance(value, np.ufunc) and value.signature is None
}


def is_elementwise(node: ast.AST) -> bool:
    """Whether the code alone shows that each row's value is its own affair."""
    match node:
        case ast.Constant() | ast.Name(id="inf" | "nan"):
            return True
        case ast.UnaryOp(operand=operand):
            return is_elementwise(operand)
        case ast.BinOp(left=left, op=op, right=right):
            parts = [left, right]
            return not isinstance(op, ast.MatMult) and all(map(is_elementwise, parts))
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            searches = isinstance(op, ast.In | ast.NotIn)
            return not searches and is_elementwise(left) and is_elementwise(right)
        case ast.Call(func=function, args=arguments, keywords=[]):
            known = called_name(node) in ("Q", "I", "C", "_numbers", *ELEMENTWISE)
            known = known or ast.unparse(function) in UFUNCS
            return known and all(map(is_elementwise, arguments))
    return False


@dataclass(frozen=True)
class Subsets:
    """A table's columns, and the other names that its expressions use."""

    read: Read
    names: Mapping[str, Any]
    rows: int

    def run(self, node: ast.expr, subset: Ints | None = None) -> Computed | None:
        """None if it fails, which is reported when the whole variable is computed."""

        def read(name: str) -> pd.Series:
            column = self.read(name)
            return column if subset is None else column.take(subset).set_axis(range(n))

        n = self.rows if subset is None else len(subset)
        try:
            with warnings.catch_warnings(action="ignore"):
                return evaluate(ast.unparse(node), read, self.names, n)
        except Exception:
            return None

    def is_rowwise(self, node: ast.expr, whole: Computed, strict: bool = False) -> bool:
        """Whether shuffled subsets, and telling rows alone, keep their values.

        Code that fails on a single row will say so itself, so passes unless ``strict``.
        """
        order = self._shuffled()
        half = min((self.rows + 1) // 2, MOST_ROWS)
        for subset in filter(len, (order[:half], order[half : 2 * half])):
            if not agree(self.run(node, subset), whole, subset).all():
                return False
        for row in dict.fromkeys(self._telling_rows(node, whole)):
            alone = self.run(node, subset := np.array([row]))
            if (strict or alone is not None) and not agree(alone, whole, subset).all():
                return False
        return True

    def ignores_order(self, node: ast.expr, whole: Computed) -> bool:
        order = self._shuffled()
        return bool(agree(self.run(node, order), whole, order).all())

    def is_local(self, node: ast.expr, whole: Computed) -> bool:
        """Whether a run of rows keeps its values, but for gaps at the ends."""
        makes_gaps = False
        for subset in filter(len, np.array_split(np.arange(self.rows), 3)):
            part = self.run(node, subset)
            if part is None or np.shape(part.value) != subset.shape:
                return False
            same = agree(part, whole, subset)
            if not (same | np.asarray(pd.isna(part.value))).all() or not same.any():
                return False
            makes_gaps |= not same.all()
        return makes_gaps

    def _shuffled(self) -> Ints:
        return np.random.default_rng(0).permutation(self.rows)

    def _telling_rows(self, node: ast.expr, whole: Computed) -> Iterator[int]:
        """The ends of the table, and each column's extremes and first gap."""
        yield from (0, self.rows - 1)
        columns = [self.read(name) for name in columns_of(node)]
        for column in [*columns, *_columns_in(whole.value)[:1]]:
            yield int(column.isna().argmax())
            if kind_of(column) not in ("text", "other") and column.notna().any():
                if kind_of(column) == "category":
                    column = column.cat.codes
                yield from (int(column.argmin()), int(column.argmax()))


def agree(part: Computed | None, whole: Computed, subset: Ints) -> Bools:
    """For each row of the subset, whether it has the value that it had in the whole."""
    same = np.zeros(len(subset), dtype=bool)
    if part is None or not is_per_row(part.value, len(subset)):
        return same
    found, expected = _columns_in(part.value), _columns_in(whole.value)
    if len(found) != len(expected):
        return same
    same[:] = True
    for new, old in zip(found, expected, strict=True):
        if {kind_of(new), kind_of(old)} <= {*NUMBERS, "boolean"}:
            values = as_floats(old)
            finite = values[np.isfinite(values)]
            quartiles = np.quantile(finite, [0.25, 0.75]) if len(finite) else [0, 0]
            spread = np.ptp(quartiles) or (np.ptp(finite) if len(finite) else 0)
            same &= np.isclose(
                as_floats(new), values[subset], 1e-13, TOLERANCE * spread, True
            )
        else:
            names = level_names(new), level_names(old.take(subset))
            same &= (names[0] == names[1]) | (names[0].isna() & names[1].isna())
    return np.asarray(same) | (part.gaps & whole.gaps[subset])


def _columns_in(value: Any) -> list[pd.Series]:
    if isinstance(value, pd.DataFrame):
        return [as_series(column) for _, column in value.items()]
    if getattr(value, "ndim", 1) > 1:
        return [as_series(column) for column in value.reshape(len(value), -1).T]
    return [as_series(value)]
