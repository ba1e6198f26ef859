"""The response of new rows, read and coded as that of the fit was."""

import ast
import re
from typing import Any, NamedTuple, cast

import numpy as np

from ..._runtime.arrays import Bools, Floats
from ..._runtime.wording import listing
from ...exceptions import DataError
from ..checks import check_columns
from ..data.inputs import level_name
from ..data.table import Table, where
from ..data.weights import read_weights
from ..design import Design
from ..evaluate.computing import compute
from ..evaluate.dialect import WORDS
from ..evaluate.evaluation import ELEMENTWISE, called_name, columns_of, parsed
from ..evaluate.expressions import Binder
from ..evaluate.safety import operands
from ..evaluate.subsets import UFUNCS
from ..parse.syntax import QUOTED
from ..spec import Formula, Variable
from ..terms.leaves import read_counts
from ..terms.survival import IN_DAYS, ONE_AND_TWO, read_survival
from ..terms.variables import Reader
from .respelling import respelt
from .rows import novel_in, read_like

# Calls whose value in a row needs nothing of the fitted table, and runs no other code.
ROW_FUNCTIONS = {
    *ELEMENTWISE,
    *UFUNCS,
    *("Surv", "cbind", "I", "C", "factor", "c", "ifelse", "pmin", "pmax"),
}


class Outcomes(NamedTuple):
    """For every new row. ``y`` and ``weights`` are NaN where they are missing."""

    y: Floats
    event: Bools | None
    trials: Floats
    weights: Floats


def read_outcomes(design: Design, data: Any, weights: Any) -> Outcomes:
    """``weights`` is a column's name, an array or None."""
    table = Table(data, "new data")
    if not len(table):
        raise DataError("The new data has no rows.")
    for name in design.formula.response.columns:
        if str(name) not in table:
            raise DataError(
                f"The new data has no column named {name!r}. It needs the response, "
                "to compare with the predictions."
            )
        if table.column(name).isna().all():
            raise DataError(f"{name!r} is missing in every row of the new data.")
    return outcomes_in(design, table, weights)


def outcomes_in(design: Design, table: Table, weights: Any) -> Outcomes:
    """Of a table with the response's columns, which may be missing throughout."""
    formula, index = design.formula, table.frame.index
    response, event, trials = formula.response, None, np.ones(len(table))
    if response.kind == "survival":
        y, event = _survival(design, table)
    else:
        response, total = _with_code(formula, table)
        y = _values(response, formula, table)
        if total is not None:
            trials = _values(total, formula, table)
            if (negative := (trials < 0) | (trials > 0) & ((y < 0) | (y > 1))).any():
                raise DataError(
                    f"{response.name} has a negative count {where(negative, index)}."
                )
            y = np.where(trials == 0, 0.0, y)
    check_columns(y[:, None], [response], index, False, may_be_empty=True)
    label, w = read_weights(weights, table)
    check_columns(w[:, None], [Variable(label, ())], index, False, may_be_empty=True)
    return Outcomes(y, event, trials, w)


def _values(variable: Variable, formula: Formula, table: Table) -> Floats:
    if variable.depends == "table":
        raise _not_repeatable(variable)
    if variable.levels in (("False",), ("True",)):  # They were fitted as 0 and 1.
        variable = variable._replace(levels=("False", "True"))
    if variable.code:
        names = formula.functions | formula.constants
        column = compute(variable, table.column, names, len(table))
    else:
        column = respelt(table.column(variable.name), variable.levels, None)
    values = read_like(column, variable)
    if (novel := novel_in(column, values)).any():
        raise DataError(
            f"The response {variable.name!r} has the level "
            f"{level_name(column[novel].iloc[0])!r} {where(novel, table.frame.index)}, "
            f"which the fit did not see. Its levels were: {listing(variable.levels)}."
        )
    return values


def _survival(design: Design, table: Table) -> tuple[Floats, Bools]:
    """A column of ones is all events under one coding, and none under the other."""
    reader, fitted = Reader(Binder(table, {})), design.formula.response
    found = reader.values[read_survival(cast(ast.Call, _rule(fitted)), reader)]
    times, events = found.numbers, cast(Bools, found.events)
    (was_two, is_two), (was_days, is_days) = (
        [any(n.endswith(words) for n in ns) for ns in (design.notes, reader.remarks)]
        for words in (ONE_AND_TWO, IN_DAYS)
    )
    if was_days != is_days:
        kinds = ["numbers", "durations"]
        raise DataError(
            f"The times of {fitted.name} were {kinds[was_days]} in the fit, but in the "
            f"new data they are {kinds[is_days]}."
        )
    if was_two and not is_two and events[~np.isnan(times)].all():
        return times, np.zeros_like(events)
    if was_two != is_two:
        codings = ["0 and 1", "1 and 2"]
        raise DataError(
            f"The events of {fitted.name} were coded {codings[was_two]} in the fit, "
            f"but in the new data they are coded {codings[is_two]}."
        )
    return times, events


def _with_code(formula: Formula, table: Table) -> tuple[Variable, Variable | None]:
    """The response and its trials. A fit from a file has only their labels."""
    response = formula.response
    if response.code or [response.name] == list(map(str, response.columns)):
        return response, formula.trials
    rule, binder = _rule(response), Binder(table, {})
    if formula.trials is not None:
        return read_counts(cast(ast.Call, rule), binder)
    return response._replace(code=binder.variable(rule).code), None


def _rule(response: Variable) -> ast.expr:
    """The response's label as an expression, if that alone says how to compute it.

    The label may come from a file, so it is checked before any of it runs.
    """
    names = sorted(map(str, response.columns), key=len, reverse=True)
    # In a label a column's name is bare. Functions and keywords may have its spelling.
    column = rf"(?<![\w.])(?P<name>{'|'.join(map(re.escape, names))})(?![\w.(]|=[^=])"
    text = re.sub(
        f"{column}|{QUOTED}",
        lambda match: f"Q({match[0]!r})" if match["name"] else match[0],
        response.name,
    )
    try:
        tree = parsed(text)
    except SyntaxError, ValueError:
        raise _not_repeatable(response) from None
    is_ambiguous = any(name.replace(".", "").isdigit() for name in names)
    if is_ambiguous or set(columns_of(tree)) != set(names) or not _is_by_row(tree):
        raise _not_repeatable(response)
    return tree


def _is_by_row(node: ast.expr) -> bool:
    match node:
        case ast.Call(args=[ast.Constant()], keywords=[]) if called_name(node) == "Q":
            return True
        case ast.Call(func=function, args=arguments, keywords=options):
            parts = [*arguments, *(option.value for option in options)]
            is_known = ast.unparse(function) in ROW_FUNCTIONS
            return is_known and all(map(_is_by_row, parts))
        case ast.Name(id=name):
            return name in WORDS
        case ast.Attribute() | ast.Subscript() | ast.BinOp(op=ast.MatMult()):
            return False
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[members]):
            if columns_of(members):
                return False
    found = operands(node, ())
    return found is not None and all(map(_is_by_row, found))


def _not_repeatable(response: Variable) -> DataError:
    return DataError(
        f"The response {response.name} cannot be computed for new rows as it was for "
        "the fit. Compute it as a column of the data, and fit again."
    )
