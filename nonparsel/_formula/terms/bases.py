"""The options of R's fixed bases, and of an isotropic surface."""

from numbers import Real
from typing import Any

import numpy as np

from ..._runtime.wording import listing
from ...exceptions import FormulaError
from ..spec import FixedBasis, Surface

LARGEST_BASIS = 500
# The arguments of R's splines after the variable, in its order.
SPLINES = {
    "ns": ("df", "knots", "intercept", "Boundary_knots"),
    "bs": ("df", "knots", "degree", "intercept", "Boundary_knots"),
}
# mgcv's bases that can be fixed. With no penalty, its shrinkage changes nothing.
UNPENALISED = {"tp": "tp", "ts": "tp", "cr": "cr", "cs": "cr"}
# mgcv's default k for a curve, and its least. Both count the constant.
DEFAULT_K, LEAST_K = 10, 3
SURFACES = ("gp", "sos")


class OptionError(FormulaError):
    """A mistake in a call's options, for the caller to point at."""


def is_whole(value: Any) -> bool:
    return isinstance(value, Real) and float(value).is_integer()


def spline_basis(
    function: str, placed: list[Any], named: dict[str, Any], written: str
) -> FixedBasis:
    """From the arguments of ``ns`` or ``bs`` that follow the variable."""
    free = [name for name in SPLINES[function] if name not in named]
    if len(placed) > len(free) or named.keys() - set(SPLINES[function]):
        names = listing(name.replace("_", ".") for name in SPLINES[function])
        raise OptionError(f"{function}() takes one variable, and then {names}.")
    given = dict(zip(free, placed, strict=False)) | named
    if given.get("intercept"):
        raise OptionError("The model has its own intercept. Leave out intercept.")
    degree = _count("degree", given.get("degree", 3), 1)
    least = 1 if function == "ns" else degree
    knots, ends = (_numbers(given, name) for name in ("knots", "Boundary_knots"))
    if ends is not None and len(ends) != 2:
        raise OptionError("Boundary.knots takes two numbers, as in c(0, 100).")
    df = given.get("df", least) if knots is None else least + len(knots)
    return FixedBasis(function, _count("df", df, least), degree, knots, ends, written)


def unpenalised_basis(given: dict[str, Any]) -> FixedBasis:
    """From the options of ``s(x, fx=True)``."""
    kind, k = UNPENALISED.get(str(given.get("bs", "tp"))), given.get("k", -1)
    if kind is None or given.keys() & {"periodic", "constraint"}:
        raise OptionError('fx=True takes bs="tp" or "cr", and no period or constraint.')
    return FixedBasis(kind, _count("k", DEFAULT_K if k == -1 else k, LEAST_K) - 1)


def surface_of(given: dict[str, Any], is_pair: bool) -> Surface:
    """``is_pair`` says whether the call is ``s`` of two named variables."""
    kind, k = given["bs"], given.get("k", -1)
    if not is_pair:
        names = "lon, lat" if kind == "gp" else "lat, lon"
        raise OptionError(
            f'bs="{kind}" is for a surface in two variables, as in '
            f's({names}, bs="{kind}"). For a curve, leave out bs.'
        )
    if others := sorted(given.keys() - {"bs", "k"}):
        raise OptionError(
            f'A surface with bs="{kind}" takes only k. Leave out {listing(others)}.'
        )
    return Surface(kind, None if k == -1 else _count("k", k, LEAST_K))


def _count(name: str, value: Any, least: int) -> int:
    if not is_whole(value) or not least <= value <= LARGEST_BASIS:
        raise OptionError(
            f"{name} must be a whole number from {least} to {LARGEST_BASIS}."
        )
    return int(value)


def _numbers(given: dict[str, Any], name: str) -> tuple[float, ...] | None:
    if given.get(name) is None:
        return None
    values = np.ravel(given[name])
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise OptionError(f"{name.replace('_', '.')} takes numbers, as in c(10, 20).")
    return tuple(sorted(map(float, values)))
