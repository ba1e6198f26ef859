"""Guess a function of one row that equals a part which looked at all of the rows.

Each guess is code. It is used only if it gives the part's value in every fitted row.
"""

import ast
import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Floats
from ..data.columns import NUMBERS, as_floats, kind_of
from .evaluation import NAMESPACE, Computed, as_series, joint_names
from .subsets import TOLERANCE, Subsets

# Gives the code for a constant.
Hold = Callable[[Any], str]
# Any two points lie on a line, so it takes this many to show that there is one.
FEWEST_POINTS = 3
ORDERED = (*NUMBERS, "date", "period", "duration")


def equivalents(
    node: ast.expr,
    whole: Computed,
    arguments: dict[str, pd.Series],
    subsets: Subsets,
    hold: Hold,
) -> Iterator[str]:
    """``arguments`` has the code and the values of the row-wise parts inside it."""
    yield from _fixed_bins(node, subsets, hold)
    result = as_series(whole.value)
    repeated = [k for k, v in arguments.items() if _repeats(joint_names([v]))]
    # Text first: a number can take new values, which a table would lack.
    repeated.sort(key=lambda code: kind_of(arguments[code]) in ORDERED)
    text = [code for code in repeated if kind_of(arguments[code]) not in ORDERED]
    if kind_of(result) in NUMBERS and subsets.ignores_order(node, whole):
        y = as_floats(result)
        for code, column in arguments.items():
            if kind_of(column) not in ORDERED:
                continue
            x, numbers = NAMESPACE["_numbers"](column).to_numpy(), f"_numbers({code})"
            known = np.isfinite(x) & np.isfinite(y)
            yield from _curves(numbers, x[known], y[known], hold)
            for group in repeated:
                keys = joint_names([arguments[group]])
                points = pd.DataFrame({"x": x, "y": y, "key": keys})[known]
                yield from _lines_by_level(numbers, group, points, hold)
    for codes in filter(None, [*([code] for code in repeated), text, repeated]):
        keys = joint_names([arguments[code] for code in codes])
        if _repeats(keys):
            first = (keys.notna() & ~keys.duplicated()).to_numpy()
            table = dict(zip(keys[first], result[first].tolist(), strict=True))
            yield f"_lookup({hold(table)}, {', '.join(codes)})"


def _repeats(keys: pd.Series) -> bool:
    return 2 * keys.nunique() <= keys.count()


def _fixed_bins(node: ast.expr, subsets: Subsets, hold: Hold) -> Iterator[str]:
    """``cut`` and ``qcut`` with the edges that they found, and open at both ends."""
    if not isinstance(node, ast.Call) or not node.args:
        return
    if ast.unparse(node.func) not in ("pd.cut", "pd.qcut"):
        return
    asking = copy.deepcopy(node)
    asking.keywords.append(ast.keyword("retbins", ast.Constant(True)))
    if (found := subsets.run(asking)) is None:
        return
    bins, edges = as_series(found.value[0]), found.value[1]
    if edges.dtype.kind == "f":
        edges = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
    labels = hold(bins.cat.categories) if kind_of(bins) == "category" else False
    for right in (True, False):
        yield (
            f"pd.cut({ast.unparse(node.args[0])}, {hold(edges)}, right={right}, "
            f"labels={labels}, include_lowest=True)"
        )


def _curves(code: str, x: Floats, y: Floats, hold: Hold) -> Iterator[str]:
    """A standardiser of x, of its log, or one that trims the tails; and a rank."""
    x, first, counts = np.unique(x, return_index=True, return_counts=True)
    if len(x) < FEWEST_POINTS:
        return
    y = y[first]
    yield _line(code, x, y, hold)
    if x[0] > 0:
        yield _line(f"np.log({code})", np.log(x), y, hold)
    inner = (y > y.min()) & (y < y.max())
    if inner.sum() >= FEWEST_POINTS:
        low = y.min() if np.sum(y == y.min()) > 1 else -np.inf
        high = y.max() if np.sum(y == y.max()) > 1 else np.inf
        line = _line(code, x[inner], y[inner], hold)
        yield f"np.clip({line}, {hold(low)}, {hold(high)})"
    last = np.cumsum(counts)
    for rank in (last - (counts - 1) / 2, last - counts, last, np.arange(len(x))):
        line_in_rank = np.interp(rank, rank[[0, -1]], y[[0, -1]])
        if np.allclose(line_in_rank, y, 0, TOLERANCE * np.ptp(y)):
            yield f"_numbers(np.interp({code}, {hold(x)}, {hold(y)}))"


def _lines_by_level(
    code: str, group: str, points: pd.DataFrame, hold: Hold
) -> Iterator[str]:
    """A standardiser within each level."""
    levels = points.sort_values("x").groupby("key")
    counts = levels["x"].nunique()
    if len(counts) and counts.min() >= FEWEST_POINTS:
        low, high = levels.first(), levels.last()
        x, slope, y = (
            f"_lookup({hold(values.to_dict())}, {group})"
            for values in (low.x, (high.y - low.y) / (high.x - low.x), low.y)
        )
        yield f"({code} - {x}) * {slope} + {y}"


def _line(code: str, x: Floats, y: Floats, hold: Hold) -> str:
    slope = (y[-1] - y[0]) / (x[-1] - x[0])
    return f"({code} - {hold(x[0])}) * {hold(slope)} + {hold(y[0])}"
