"""What users of R and statsmodels write, in our terms, and what we lack."""

import ast
import re

from ...exceptions import FormulaError
from ..data.columns import kind_of
from ..data.table import Table
from ..parse.syntax import QUOTED
from .evaluation import GAP_TESTS, callee, parsed

WORDS = {
    **dict.fromkeys(("TRUE", "T"), "True"),
    **dict.fromkeys(("FALSE", "F"), "False"),
    **dict.fromkeys(("NA", "NaN"), "nan"),
    "Inf": "inf",
    "pi": "np.pi",
}
# R's names that Python cannot read, and what stands for them while parsing.
DOTTED = {
    name: name.replace(".", "_")
    for name in (
        *("as.factor", "as.numeric", "as.double", "as.integer", "as.logical"),
        *("is.na", "na.rm", "include.lowest", "Boundary.knots"),
    )
}
# Each function that makes a factor, and its arguments after the first.
FACTORS = {
    "C": ("contrast", "levels"),
    "factor": ("levels", "labels"),
    "as_factor": ("levels", "labels"),
    "relevel": ("ref",),
    "droplevels": (),
}
_SPLINE = "That spline basis is not supported. Write s(x), ns(x, df) or bs(x, df)."
ADVICE = {
    **dict.fromkeys(("cr", "rcs", "lo", "pspline"), _SPLINE),
    **dict.fromkeys(
        ("ns", "bs"), "A spline stands by itself, and not inside another function."
    ),
    "Surv": "Surv(time, event) stands alone, left of the ~.",
    "strata": "strata() stands by itself as a term, and not inside another function.",
    "tt": "Effects that change with time are not supported.",
    "cluster": "Remove it, and pass groups=.",
    "frailty": "Write (1 | g).",
    "cc": 'For a periodic curve write s(x, bs="cc").',
    "cbind": "cbind(successes, failures) stands alone, left of the ~.",
    "poly": "poly() stands by itself as a term, and not inside another function.",
    "rank": "Write x.rank().",
    "seq": "List the values, as in c(0, 10, 20).",
    "lag": "Write x.shift(1).",
    "interaction": "Write a:b.",
    "ordered": "Write C(g). An ordered factor is fitted as any other is.",
}


def with_powers(text: str, table: Table) -> str:
    """Read ``^`` as R does, but as Python's xor between two conditions."""
    if "^" not in text:
        return text
    conditions = [
        _is_condition(node.left, table) and _is_condition(node.right, table)
        for node in ast.walk(parsed(text))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    ]
    if all(conditions):
        return text
    if any(conditions):
        raise FormulaError(f"{text} uses ^ in two senses. Write ** for the power.")
    return re.sub(rf"{QUOTED}|\^", lambda m: "**" if m[0] == "^" else m[0], text)


def _is_condition(node: ast.expr, table: Table) -> bool:
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Invert()):
            return True
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor(), right=right):
            return _is_condition(right, table)
        case (
            ast.Name(id=name)
            | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)])
        ):
            name = str(name)
            return name in table and kind_of(table.column(name)) == "boolean"
    tests = ("isin", "between", "eq", "ne", "gt", "ge", "lt", "le", "contains")
    return callee(node) in (*GAP_TESTS, *tests, "is_na", "startswith", "endswith")


def factor_options(call: ast.Call) -> dict[str, ast.expr]:
    """The ``levels``, ``labels`` and ``reference`` or ``ref``, where they are given."""
    name = str(callee(call))
    given = {str(option.arg): option.value for option in call.keywords}
    free = [option for option in FACTORS[name] if option not in given]
    given |= dict(zip(free, call.args[1:], strict=False))
    if coding := given.pop("contrast", None):
        if ast.unparse(coding).partition("(")[0].split(".")[-1] != "Treatment":
            raise FormulaError(
                f"The coding {ast.unparse(coding)} is not supported. Write C(g), or "
                'C(g, Treatment("level")): the coding of a factor is always by levels.'
            )
        if isinstance(coding, ast.Call):
            for value in [*coding.args, *(option.value for option in coding.keywords)]:
                given["reference"] = value
    known = {"reference", "ref", "levels", "labels"}
    if not 0 < len(call.args) <= len(free) + 1 or given.keys() - known:
        raise FormulaError(
            f"{name}() takes a variable, and its levels, their labels or a reference "
            'level, as in factor(g, levels=c("b", "a")) or C(g, Treatment("b")).'
        )
    return given
