"""From linear predictors to a family's mean, or to its classes' probabilities."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import eval_hermitenorm, ndtr

from ..._families import Family
from ..._families.classes import LEAST_CHANCE, Classes
from ..._families.glm import LIMITS
from ..._families.survival.cox import LARGEST_LOG
from .program import Program, Value, clipped, dot, exponentials, total

# Taylor series of so many terms, so far apart, give the normal law to 11 digits.
TAYLOR_TERMS, TAYLOR_STEP = 14, 1 / 8


def _logistic(eta: Value) -> Value:
    return ["/", 1, ["+", 1, ["exp", ["-", 0, eta]]]]


def _normal(eta: Value) -> Value:
    """Few databases have the error function."""
    starts = np.arange(LIMITS["probit"][0], 0, TAYLOR_STEP)
    density = np.exp(-(starts**2) / 2) / math.sqrt(2 * math.pi)
    derivatives = (
        eval_hermitenorm(k - 1, -starts) * density / math.factorial(k)
        for k in range(1, TAYLOR_TERMS)
    )
    pieces = np.transpose([ndtr(starts), *derivatives]).tolist()
    tail = ["spline", ["-", 0, ["abs", eta]], starts.tolist(), pieces]
    return ["abs", ["-", ["<", 0, eta], tail]]


INVERSES: dict[str, Callable[[Value], Value]] = {
    "identity": lambda eta: eta,
    "log": lambda eta: ["exp", eta],
    "logit": _logistic,
    "probit": _normal,
    "cloglog": lambda eta: ["-", 1, ["exp", ["-", 0, ["exp", eta]]]],
    "inverse": lambda eta: ["/", 1, eta],
    "inverse squared": lambda eta: ["/", 1, ["sqrt", eta]],
    "sqrt": lambda eta: ["*", eta, eta],
}


def mean_of(program: Program, family: Family, eta: Value) -> Value:
    limits = LIMITS.get(family.link)
    limits = (-LARGEST_LOG, LARGEST_LOG) if family.is_survival else limits
    held = program.let("linear, held", clipped(eta, *limits)) if limits else eta
    mean, (low, high) = INVERSES[family.link](held), family.domain
    if family.is_probability:
        mean = clipped(mean, LEAST_CHANCE, 1 - LEAST_CHANCE)
    if low > -np.inf:
        mean = ["if", ["<", low, eta], mean, None]
    return ["if", ["<", eta, high], mean, None] if high < np.inf else mean


def chances_of(program: Program, family: Classes, sums: Sequence[Value]) -> list[Value]:
    """From the sums of the terms' functions."""
    pairs = zip(family.intercepts, family.loadings.T, strict=True)
    etas = [program.let("linear", total([a, dot(w, sums)])) for a, w in pairs]
    if family.is_ordered:  # As a product, which keeps the digits of a small one.
        held = [program.let("linear, held", clipped(e, *LIMITS["log"])) for e in etas]
        below, above = ([_logistic(["*", sign, e]) for e in held] for sign in (1, -1))
        gaps = [-math.expm1(min(a - b, 0)) for a, b in pairwise(family.intercepts)]
        middle = zip(gaps, below[1:], above[:-1], strict=True)
        chances = [below[0], *(["*", *parts] for parts in middle), above[-1]]
    else:
        weights = exponentials(program, [0, *(dot(w, etas) for w in family.log_odds.T)])
        whole = program.let("total weight", total(weights))
        chances = [["/", weight, whole] for weight in weights]
    return [clipped(chance, LEAST_CHANCE, 1) for chance in chances]
