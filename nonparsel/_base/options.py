"""Checks on the user's options, with one wording for all methods."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def one_of[Choice](name: str, value: Any, choices: Collection[Choice]) -> Choice:
    for choice in choices:
        if np.ndim(value) == 0 and value == choice:
            return choice
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
    )


def flag(name: str, value: Any) -> bool:
    return one_of(name, value, (True, False))


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite number within the bounds."""
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(f"{k} {v:g}" for k, v in bounds.items() if v is not None)
    message = f"{name} must be a number {wanted}".rstrip() + f", not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    x = float(value)
    if not (
        math.isfinite(x)
        and (above is None or x > above)
        and (at_least is None or x >= at_least)
        and (below is None or x < below)
        and (at_most is None or x <= at_most)
    ):
        raise ValueError(message)
    return x


def error_rate(alpha: Any) -> float:
    return number("alpha", alpha, above=0, below=1)


def count(name: str, value: Any, *, at_least: int = 1) -> int:
    message = f"{name} must be a whole number, at least {at_least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < at_least:
        raise ValueError(message)
    return int(value)


def seed(rng: Any) -> int:
    """One integer that fixes every random choice, so that a refit repeats them."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    if isinstance(rng, Integral) and int(rng) >= 0:
        return int(rng)
    raise TypeError(
        f"rng must be a whole number from 0 up, a NumPy Generator or None, not {rng!r}."
    )
