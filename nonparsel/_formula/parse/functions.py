"""R's functions, each as the code that computes it from the code of its arguments."""

import inspect
from collections.abc import Callable
from functools import reduce

from ..._runtime.wording import listing
from ...exceptions import FormulaError

TRUE, FALSE = "(True)", "(False)"
# As in patsy, the spread has n in its denominator.
CENTRED = "(_numbers({0}) - _numbers({0}).mean())"
STANDARDISED = CENTRED + " / _numbers({0}).std(ddof=0)"
# R's names for NumPy's functions of one number, beside those that stored code has.
UFUNCS = {
    **{name: name for name in ("floor", "trunc", "sign", "expm1")},
    **{name: name for name in ("tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ceiling": "ceil",
}


def _log(x: str, base: str = "") -> str:
    return f"(log({x}) / log({base}))" if base else f"log({x})"


def _round(x: str, digits: str = "0", ndigits: str = "") -> str:
    return f"np.round({x}, {ndigits or digits})"


def _scale(x: str, center: str = TRUE, scale: str = TRUE) -> str:
    if center == scale == TRUE:
        return STANDARDISED.format(x)
    if center == FALSE and scale == TRUE:
        raise FormulaError("scale() cannot scale without centring. Write I(x / sd(x)).")
    spread = {TRUE: f"np.sqrt((({x} - {center}) ** 2).mean())", FALSE: "1"}
    centred = {TRUE: CENTRED.format(x), FALSE: x}.get(center, f"({x} - {center})")
    return f"({centred} / {spread.get(scale, scale)})"


def _cut(
    x: str,
    breaks: str,
    labels: str = "None",
    include_lowest: str = FALSE,
    right: str = TRUE,
) -> str:
    if include_lowest == TRUE and right == FALSE:
        raise FormulaError("cut() takes include.lowest only with right=TRUE.")
    options = f"right={right}, labels={labels}, include_lowest={include_lowest}"
    return f"(pd.cut({x}, {breaks}, {options}){' + 1' * (labels == FALSE)})"


def _parallel(strict: str, skipping: str) -> Callable[..., str]:
    def code(x: str, *others: str, na_rm: str = FALSE) -> str:
        function = skipping if na_rm == TRUE else strict
        return reduce(f"np.{function}({{}}, {{}})".format, others, x)

    return code


def _summary(method: str) -> Callable[..., str]:
    """Gaps are always skipped, where R without ``na.rm`` would have no rows left."""

    def code(x: str, *, na_rm: str = TRUE) -> str:
        return f"pd.Series({x}).{method}()"

    return code


def _overall(name: str) -> Callable[..., str]:
    def code(x: str, *others: str, na_rm: str = TRUE) -> str:
        each = ", ".join(map(_summary(name), (x, *others)))
        return f"{name}([{each}])"

    return code


def _quantile(
    x: str, probs: str = "[0, 0.25, 0.5, 0.75, 1]", *, na_rm: str = ""
) -> str:
    return f"np.nanquantile({x}, {probs})"


def _of_one(template: str) -> Callable[..., str]:
    return lambda x: template.format(x)


FUNCTIONS: dict[str, Callable[..., str]] = {
    **{name: _of_one(f"np.{ours}({{0}})") for name, ours in UFUNCS.items()},
    **{name: _overall(name) for name in ("min", "max", "sum")},
    **{name: _summary(name) for name in ("mean", "median", "var")},
    **dict.fromkeys(("as_numeric", "as_double"), _of_one("_numbers({0})")),
    **dict.fromkeys(("scale", "standardize"), _scale),
    "I": _of_one("I({0})"),
    "as_integer": _of_one("np.trunc(_numbers({0}))"),
    "as_logical": _of_one("(_numbers({0}) != 0)"),
    "center": _of_one(CENTRED),
    "cut": _cut,
    "ifelse": lambda test, yes, no: f"np.where({test}, {yes}, {no})",
    "is_na": _of_one("_is_na({0})"),
    "length": _of_one("len({0})"),
    "log": _log,
    "plogis": _of_one("(1 / (1 + exp(-{0})))"),
    "pmax": _parallel("maximum", "fmax"),
    "pmin": _parallel("minimum", "fmin"),
    "qlogis": _of_one("log({0} / (1 - {0}))"),
    "quantile": _quantile,
    "round": _round,
    "sd": _summary("std"),
    "xor": lambda x, y: f"(({x} != 0) ^ ({y} != 0))",
}


def code_for(name: str, unnamed: list[str], named: dict[str, str]) -> str:
    """As in R, the named arguments are matched first, and the rest fill the gaps."""
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        free = [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY]
        free = [own for own in free if own not in named]
        unnamed, named = unnamed[len(free) :], named | dict(zip(free, unnamed))  # noqa: B905
    try:
        signature.bind(*unnamed, **named)
    except TypeError:
        names = (p.name.replace("_", ".") for p in parameters if p.name != "ndigits")
        raise FormulaError(
            f"{name.replace('_', '.')}() takes these arguments: {listing(names)}."
        ) from None
    return function(*unnamed, **named)
