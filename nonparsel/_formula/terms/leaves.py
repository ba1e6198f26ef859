"""One operand of a formula: a variable, or a call such as ``s(x, k=20)``."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._runtime.wording import listing
from ..constraints import SCAM, read_constraint
from ..evaluate.evaluation import called_name
from ..evaluate.expressions import DOT, SMOOTHS, Binder, label_of
from ..parse.functions import STANDARDISED
from ..spec import OBSERVED_RANGE, Surface, Variable
from .bases import (
    LARGEST_BASIS,
    SPLINES,
    SURFACES,
    OptionError,
    is_whole,
    spline_basis,
    surface_of,
    unpenalised_basis,
)

# The function of the leaf s(g, bs="re").
RANDOM = "random"
# Beyond this, powers of a standardised variable are too nearly collinear to separate.
HIGHEST_DEGREE = 12
# mgcv's bases that our one curve stands in for, and those that it cannot.
CURVES, PERIODIC = ("tp", "ts", "cr", "cs", "ps", "bs", "ds"), ("cc", "cp")
LACKING_BASES = {
    **dict.fromkeys(
        ("fs", "sz"),
        "Factor smooths are not supported. For a curve by level write g + s(x, by=g), "
        "or for a line that varies over many groups, s(x) + (1 + x | g).",
    ),
    "ad": "Adaptive smooths are not supported. Leave out bs.",
    "mrf": "Markov random fields are not supported. Write the region as a factor.",
    "so": "Soap film smooths are not supported. Leave out bs.",
    **dict.fromkeys(SURFACES, 'Give a surface one bs, as in s(lon, lat, bs="gp").'),
}
# mgcv's other options: the value that asks for nothing, and what any other asks for.
LACKING_OPTIONS: dict[str, tuple[Any, str]] = {
    "fx": (False, "fx is for s() of one variable. Write ns(a, 3) * ns(b, 3)"),
    "m": (2, "The penalty is always on the second derivative. Leave out m"),
    "sp": (None, "A curve's smoothness cannot be fixed. Leave out sp, or see penalty="),
    "id": (None, "Curves cannot share their smoothness. Leave out id"),
}


@dataclass(frozen=True)
class Leaf:
    """``x`` or ``function(x, ...)``, where None stands for the dot.

    ``options`` has the fields to set on each variable.
    """

    function: str | None
    variables: tuple[Variable | None, ...]
    options: tuple[dict[str, Any], ...] = ()
    by: Variable | None = None
    surface: Surface | None = None

    @property
    def is_smooth(self) -> bool:
        return self.function in SMOOTHS


def read_leaf(tree: ast.expr, binder: Binder) -> Leaf:
    function = called_name(tree)
    if function == "poly" and binder.scope.get(function, np.poly) is np.poly:
        assert isinstance(tree, ast.Call)
        return Leaf(function, _polynomials(tree, binder))
    if function in SPLINES and not callable(binder.scope.get(function)):
        assert isinstance(tree, ast.Call)
        return _spline(function, tree, binder)
    if not isinstance(tree, ast.Call) or function not in (*SMOOTHS, "offset"):
        return Leaf(None, (_variable(tree, binder),))
    extra = function == "offset" and (len(tree.args) > 1 or tree.keywords)
    if not tree.args or extra:
        raise OptionError(f"Give {function}() one variable.")
    given = {str(option.arg): option.value for option in tree.keywords}
    by = binder.variable(given.pop("by")) if "by" in given else None
    values = {name: binder.constant(value) for name, value in given.items()}
    variables = tuple(_variable(argument, binder) for argument in tree.args)
    if isinstance(values.get("bs"), str) and values["bs"] == "re":
        if None in variables or values.keys() - {"bs", "k"}:  # mgcv ignores k here.
            raise OptionError('With bs="re", name the group and give no other option.')
        return Leaf(RANDOM, variables, by=by)
    if isinstance(values.get("bs"), str) and values["bs"] in SURFACES:
        is_pair = (
            function == "s" and len(set(variables) - {None}) == len(variables) == 2
        )
        surface = surface_of(values | ({"by": by} if by else {}), is_pair)
        return Leaf(function, variables, surface=surface)
    if function == "s" and len(variables) == 1 and np.all(values.get("fx", False)):
        _options(values | {"fx": False}, tree)  # For its checks of the others.
        return Leaf(function, variables, ({"basis": unpenalised_basis(values)},), by)
    return Leaf(function, variables, _options(values, tree), by)


def read_counts(tree: ast.Call, binder: Binder) -> tuple[Variable, Variable]:
    """``cbind(successes, failures)`` as the share of successes, and the trials."""
    if len(tree.args) != 2 or tree.keywords:
        raise OptionError(
            "Several responses are not supported: cbind() takes the successes and the "
            "failures of a binomial response."
        )
    label, total = label_of(tree), ast.BinOp(tree.args[0], ast.Add(), tree.args[1])
    share = binder.variable(ast.BinOp(tree.args[0], ast.Div(), total), label)
    trials = binder.variable(total, f"the total of {label}")
    return share, trials


def _variable(tree: ast.expr, binder: Binder) -> Variable | None:
    if isinstance(tree, ast.Name) and tree.id == DOT:
        return None
    return binder.variable(tree)


def _spline(function: str, tree: ast.Call, binder: Binder) -> Leaf:
    """R's ``ns`` or ``bs``, as a curve whose basis is fixed."""
    if not tree.args:
        raise OptionError(f"Give {function}() a variable, as in {function}(x, 4).")
    placed = [binder.constant(argument) for argument in tree.args[1:]]
    named = {str(option.arg): binder.constant(option.value) for option in tree.keywords}
    rest = label_of(ast.Call(tree.func, [ast.Name("x"), *tree.args[1:]], tree.keywords))
    written = rest[len(f"{function}(x") : -1].replace("_knots=", ".knots=")
    basis = spline_basis(function, placed, named, written)
    return Leaf("s", (_variable(tree.args[0], binder),), ({"basis": basis},))


def _polynomials(tree: ast.Call, binder: Binder) -> tuple[Variable, ...]:
    """A variable for each degree, named and scaled as in R."""
    given = dict(zip(["degree"], tree.args[1:], strict=False))
    given |= {str(option.arg): option.value for option in tree.keywords}
    extra = len(tree.args) + len(tree.keywords) != 1 + len(given)
    if extra or given.keys() - {"degree", "raw"}:
        raise OptionError(
            "poly() takes one variable, its degree, and raw. For a surface write "
            "poly(a, 2) * poly(b, 2), or s(a, b)."
        )
    degree = binder.constant(given["degree"]) if "degree" in given else 1
    if not is_whole(degree) or not 1 <= degree <= HIGHEST_DEGREE:
        raise OptionError(
            f"The degree must be a whole number from 1 to {HIGHEST_DEGREE}. For a "
            "flexible curve write s(x)."
        )
    form = f"np.polyval(_orthogonal({STANDARDISED}, DEGREE), {STANDARDISED})"
    if "raw" in given and binder.constant(given["raw"]):
        form = "{0} ** DEGREE"
    return tuple(
        binder.variable(tree.args[0], label_of(tree) + j, form.replace("DEGREE", j))
        for j in map(str, range(1, int(degree) + 1))
    )


def _options(given: dict[str, Any], call: ast.Call) -> tuple[dict[str, Any], ...]:
    """Check the options of a smooth, and put them in their stored form."""
    count = len(call.args)
    bases = _each(given, "bs", "tp", count)
    constraint = read_constraint(
        given.get("constraint"), *map(SCAM.get, map(str, bases))
    )
    if constraint and count > 1:
        raise OptionError("A constraint is for a curve in one variable.")
    for basis in bases:  # First, since a basis that we lack has options of its own.
        if basis not in (*CURVES, *PERIODIC, *SCAM):
            names = listing(CURVES + PERIODIC + SURFACES, 11)
            known = f"bs must be one of {names}, not {basis!r}."
            raise OptionError(LACKING_BASES.get(str(basis), known))
    for name, value in given.items():
        if name in LACKING_OPTIONS:
            harmless, advice = LACKING_OPTIONS[name]
            if np.any(np.asarray(value) != harmless):
                raise OptionError(f"{advice}.")
        elif name not in ("k", "bs", "periodic", "constraint"):
            raise OptionError(
                f"{called_name(call)}() has no option {name!r}. It takes k, bs, by, "
                "fx, periodic and constraint."
            )
    found: tuple[dict[str, Any], ...] = tuple({} for _ in range(count))
    for options, k, basis in zip(
        found, _each(given, "k", -1, count), bases, strict=True
    ):
        if not is_whole(k) or not (1 <= k <= LARGEST_BASIS or k == -1):
            raise OptionError(f"k must be a whole number from 1 to {LARGEST_BASIS}.")
        if k != -1:  # mgcv's way to ask for the default
            options["k"] = int(k)
        if basis in PERIODIC:
            options["periodic"] = OBSERVED_RANGE
    if constraint:
        found[0]["constraint"] = constraint
    if "periodic" in given:
        found[0]["periodic"] = _period(given["periodic"], count)
    return found


def _each(given: dict[str, Any], name: str, default: Any, count: int) -> list[Any]:
    value = given.get(name, default)
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, count):
        raise OptionError(f"Give {name} one value, or one for each variable.")
    return values * (count // len(values))


def _period(value: Any, count: int) -> tuple[float, float]:
    try:
        start, end = map(float, value)
    except TypeError, ValueError:
        start = end = np.nan
    if count > 1 or not -np.inf < start < end < np.inf:
        raise OptionError(
            "periodic takes one variable's start and end, as in periodic=(0, 24)."
        )
    return start, end
