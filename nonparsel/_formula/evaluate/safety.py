"""The expressions that may be evaluated when a formula comes from a file."""

import ast
import math
from collections.abc import Collection

import numpy as np

from .evaluation import NAMESPACE, called_name, columns_of

FUNCTIONS = {
    *(name for name, value in NAMESPACE.items() if callable(value)),
    *("Q", "round", "float"),
    *(f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    *("np.where", "np.select", "np.clip", "np.round", "np.around", "np.digitize"),
    *("np.interp", "np.isin", "np.nan_to_num", "np.sinc", "np.polyval"),
    *("np.searchsorted", "np.asarray", "np.array"),
    *("pd.cut", "pd.isna", "pd.notna", "pd.isnull", "pd.notnull", "pd.to_numeric"),
    *("pd.to_datetime", "pd.to_timedelta", "pd.Timestamp", "pd.Timedelta"),
    *("pd.Categorical", "pd.Series"),
}
VALUES = {"inf", "nan", "int", "float", "str", "bool"}
MODULE_VALUES = {
    *("np.pi", "np.e", "np.inf", "np.nan"),
    *("np.int64", "np.int32", "np.float64", "np.float32"),
}
# None of these looks a function up by its name, as apply, agg and transform do.
METHODS = {
    *(
        "abs",
        "astype",
        "between",
        "clip",
        "round",
        "isin",
        "map",
        "replace",
        "to_numpy",
    ),
    *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "rsub", "rdiv"),
    *("eq", "ne", "lt", "le", "gt", "ge", "where", "mask"),
    *("fillna", "isna", "notna", "isnull", "notnull", "combine_first"),
    *("shift", "diff", "pct_change", "ffill", "bfill", "rolling", "ewm", "groupby"),
    *("mean", "median", "sum", "min", "max", "std", "var", "rank", "expanding"),
    *("cumsum", "cumprod", "cummin", "cummax", "cumcount"),
    *("lower", "upper", "title", "strip", "len", "startswith", "endswith", "contains"),
    *("total_seconds", "day_name", "month_name", "isocalendar", "normalize", "floor"),
    *("tz_convert", "tz_localize"),
}
ATTRIBUTES = {
    *("dt", "str", "cat", "codes", "values"),
    *("year", "quarter", "month", "week", "day", "hour", "minute", "second", "date"),
    *("weekday", "dayofweek", "day_of_week", "dayofyear", "day_of_year", "days"),
    *("seconds", "days_in_month", "is_month_start", "is_month_end", "is_leap_year"),
}
KEYWORDS = {
    *("lower", "upper", "decimals", "ndigits", "nan", "inclusive", "a_min", "a_max"),
    *("bins", "right", "left", "labels", "include_lowest", "ordered", "categories"),
    *("value", "other", "default", "errors", "format", "unit", "utc", "dayfirst", "tz"),
    *("periods", "window", "min_periods", "center", "limit", "fill_value", "span"),
    *("alpha", "days", "hours", "case", "na", "regex", "pct", "side", "dtype"),
}
LONGEST = 100_000
# No float is larger than two to this power.
MOST_BITS = 1024


def operands(node: ast.expr, constants: Collection[str]) -> list[ast.expr] | None:
    """What the node works on, or None if its own operation is not a safe one."""
    match node:
        case ast.Constant():
            return []
        case ast.Name(id=name):
            return [] if name in VALUES or name in constants else None
        case ast.Attribute(value=ast.Name(id="np" | "pd")):
            return [] if ast.unparse(node) in MODULE_VALUES else None
        case ast.Attribute(value=owner, attr=name):
            return [owner] if name in ATTRIBUTES else None
        case ast.BinOp() if not _bounded(node):
            return None
        case ast.Call(func=function, args=arguments, keywords=options):
            if not all(option.arg in KEYWORDS for option in options):
                return None
            values = [*arguments, *(option.value for option in options)]
            if ast.unparse(function) in FUNCTIONS:
                return values
            if isinstance(function, ast.Attribute) and function.attr in METHODS:
                return [function.value, *values]
        case (
            ast.List() | ast.Tuple() | ast.Set() | ast.Dict() | ast.Subscript()
            | ast.Slice() | ast.UnaryOp() | ast.BinOp() | ast.Compare()
        ):  # fmt: skip
            return [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
    return None


def _bounded(node: ast.BinOp) -> bool:
    """Refuse the arithmetic that could fill memory: 9**9**9, 1 << 9**9, "a" * 9**9."""
    if isinstance(node.op, ast.LShift):
        return False
    if _is_sequence(node.left) or _is_sequence(node.right):
        return isinstance(node.op, ast.Add) and bool(columns_of(node))
    if not isinstance(node.op, ast.Pow) or columns_of(node):
        return True
    return _bits(node) <= MOST_BITS


def _bits(node: ast.expr) -> float:
    """A bound on the length of an integer that arithmetic on constants could give."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return math.log2(max(abs(value), 1))
        case ast.UnaryOp(operand=operand):
            return _bits(operand) + 1
        case ast.BinOp(op=ast.Div()) | ast.Attribute(value=ast.Name(id="np")):
            return 0.0  # A float, whose powers overflow at once.
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _bits(left) * 2 ** min(_bits(right), MOST_BITS - 1)
        case ast.BinOp(left=left, right=right):
            return _bits(left) + _bits(right) + 1
    return math.inf


def _is_sequence(node: ast.expr) -> bool:
    if called_name(node) in ("I", "_own_gaps") and isinstance(node, ast.Call):
        return any(map(_is_sequence, node.args))
    text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return text or isinstance(node, ast.List | ast.Tuple)
