"""How many digits a number gets: those that its uncertainty supports."""

import math
from collections.abc import Mapping
from typing import Any

# An error is given to two digits, and its estimate to the same place (JCGM 100, 7.2.6).
ERROR_DIGITS = 2
# A number with no error has so many significant digits. No number has more than the
# second, beyond which a fit's arithmetic is not to be trusted.
USUAL_DIGITS, MOST_DIGITS = 3, 10
# Numbers are written in full from the first size to the second.
SMALLEST, LARGEST = 1e-4, 1e7
# A 95% interval is about so many standard errors wide.
ERRORS_WIDE = 4
LIMITS, SPREAD = ("2.5%", "97.5%"), ("mean", "sd", "min", "median", "max")


def plain(number: float) -> str:
    if number == 0 or 1e3 <= abs(number) < LARGEST:
        return f"{abs(number) if number == 0 else number:,.0f}"
    return f"{number:#.{USUAL_DIGITS}g}".rstrip(".")


def to_error(number: float, error: float, fewest: int = 0) -> str:
    """To the place of the error's last digit, with at least the ``fewest`` digits."""
    if not (math.isfinite(number) and 0 < error < math.inf) or (fewest and not number):
        return plain(number)
    decimals = ERROR_DIGITS - 1 - _power(float(f"{error:.{ERROR_DIGITS}g}"))
    power = _power(number or error)
    decimals = min(decimals, MOST_DIGITS - 1 - power)
    decimals = max(decimals, fewest - 1 - power) if fewest else decimals
    size = abs(number) if fewest else max(abs(number), error)
    if SMALLEST <= size < LARGEST:
        return f"{number:z,.{max(decimals, 0)}f}"
    if round(number, decimals) == 0:
        return "0"
    return f"{number:.{max(decimals + power, 0)}e}"


def ratio_to_error(ratio: float, lower: float, upper: float) -> list[str]:
    """A ratio and its limits. Without them, its distance from 1 must show."""
    sides = [2 * abs(v - ratio) for v in (lower, upper) if math.isfinite(v)]
    width = sum(sides) / len(sides) if sides else 0.0
    error = width / ERRORS_WIDE or abs(ratio - 1)
    return [to_error(value, error, USUAL_DIGITS) for value in (ratio, lower, upper)]


def row_digits(row: Mapping[Any, Any]) -> dict[Any, str]:
    """The cells of a summary's row that are read together, by their columns."""
    found = {}
    ratios = [name for name in row if "ratio" in str(name).split()]
    if "se" in row:
        together = ("estimate", "se", *LIMITS)
        found = {name: to_error(row[name], row["se"]) for name in together}
    elif ratios:
        limits = (row.get(name, math.nan) for name in LIMITS)
        texts = ratio_to_error(row[ratios[0]], *limits)
        found = dict(zip((ratios[0], *LIMITS), texts, strict=True))
    elif "min" in row and "max" in row:
        # What differs only past the last digit to be trusted is constant.
        noise = max(abs(row["min"]), abs(row["max"])) * 10.0**-MOST_DIGITS
        reach = row["max"] - row["min"]
        for name in filter(row.__contains__, SPREAD):
            value = row[name] * (abs(row[name]) > noise)
            found[name] = to_error(value, reach * (reach > noise), USUAL_DIGITS)
    return {k: v for k, v in found.items() if k in row and not math.isnan(row[k])}


def _power(number: float) -> int:
    return math.floor(math.log10(abs(number)))
