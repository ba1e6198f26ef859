"""What users of R and statsmodels write, in our terms, and what we lack."""

from __future__ import annotations

import ast
import re

from ..exceptions import FormulaError
from .columns import kind_of
from .evaluation import GAP_TESTS, callee, parsed
from .syntax import QUOTED
from .table import Table

WORDS = {"TRUE": "True", "FALSE": "False", "NA": "nan", "pi": "np.pi"}
# R's names that Python cannot read, and what stands for them while parsing.
DOTTED = {
    name: name.replace(".", "_")
    for name in ("as.factor", "as.numeric", "as.integer", "is.na")
}
FACTORS = ("C", "factor", "as_factor", "relevel")
# As in patsy, the spread has n in its denominator.
_CENTRED = "(_numbers({0}) - _numbers({0}).mean())"
STANDARDISED = _CENTRED + " / _numbers({0}).std(ddof=0)"
TEMPLATES = {
    "center": _CENTRED,
    "standardize": STANDARDISED,
    "scale": STANDARDISED,
    "as_numeric": "_numbers({0})",
    "as_integer": "np.trunc(_numbers({0}))",
    "is_na": "pd.isna({0})",
    "ifelse": "np.where({0}, {1}, {2})",
    "pmin": "np.minimum({0}, {1})",
    "pmax": "np.maximum({0}, {1})",
}
_SPLINE = "Fixed spline bases are not supported. Write s(x), or s(x, k=20)."
ADVICE = {
    **dict.fromkeys(("bs", "ns", "cr", "rcs", "lo", "pspline"), _SPLINE),
    "Surv": "Surv(time, event) stands alone, left of the ~.",
    "strata": "Strata, each with its own baseline hazard, are not supported.",
    "tt": "Effects that change with time are not supported.",
    "cluster": "Remove it, and pass groups=.",
    "frailty": "Write (1 | g).",
    "cc": 'For a periodic curve write s(x, bs="cc").',
    "cbind": "cbind(successes, failures) stands alone, left of the ~.",
    "poly": "poly() stands by itself as a term, and not inside another function.",
    "cut": "Write pd.cut(x, edges).",
    "lag": "Write x.shift(1).",
    "interaction": "Write a:b.",
    "ordered": "Write C(g). An ordered factor is fitted as any other is.",
}


def with_powers(text: str, table: Table) -> str:
    """Read ``^`` as R does, unless it joins conditions, where it is Python's xor."""
    if "^" not in text:
        return text
    operands = [
        node.right
        for node in ast.walk(parsed(text))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    ]
    conditions = [_is_condition(node, table) for node in operands]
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
    return callee(node) in (*GAP_TESTS, *tests, "startswith", "endswith")


def factor_options(call: ast.Call) -> dict[str, ast.expr]:
    """The ``reference`` and ``levels`` of C(), factor() or relevel(), where given."""
    name = callee(call)
    second = {"C": "contrast", "relevel": "ref"}.get(str(name), "levels")
    given = dict(zip((second, "levels"), call.args[1:], strict=False))
    given |= {str(option.arg): option.value for option in call.keywords}
    if "ref" in given:
        given["reference"] = given.pop("ref")
    if coding := given.pop("contrast", None):
        if ast.unparse(coding).partition("(")[0].split(".")[-1] != "Treatment":
            raise FormulaError(
                f"The coding {ast.unparse(coding)} is not supported. Write C(g), or "
                'C(g, Treatment("level")): the coding of a factor is always by levels.'
            )
        if isinstance(coding, ast.Call):
            for value in [*coding.args, *(option.value for option in coding.keywords)]:
                given["reference"] = value
    if not call.args or len(call.args) > 3 or given.keys() - {"reference", "levels"}:
        raise FormulaError(
            f"{name}() takes a variable, and either its levels or a reference level, "
            'as in C(g, levels=["b", "a"]) or C(g, Treatment("b")).'
        )
    return given
