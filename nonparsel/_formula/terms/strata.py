"""``strata(g)``: the sets of rows that each have a baseline hazard of their own."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.wording import listing
from ..evaluate.expressions import Binder
from ..spec import Formula, Variable
from .leaves import Leaf, OptionError

STRATA = "strata"
ALONE = (
    "strata() is added by itself, right of the ~ of a Cox model such as "
    "Surv(time, event) ~ x + strata(g). For an effect of x in each stratum, write "
    "x:g + strata(g), or x*g + strata(g) if x is a factor."
)


def read_strata(call: ast.Call, binder: Binder) -> Leaf:
    if call.keywords or not call.args:
        raise OptionError("strata() takes one or more variables, and no options.")
    return Leaf(STRATA, tuple(map(binder.variable, call.args)))


def crossed(strata: Sequence[Variable], codes: Floats) -> Ints:
    """One number for each row's combination of levels. A gap counts as the first."""
    places = tuple(np.nan_to_num(codes).astype(np.intp).T)
    return np.asarray(np.ravel_multi_index(places, [len(v.levels) for v in strata]))


def stratum_name(strata: Sequence[Variable], code: int) -> str:
    places = np.unravel_index(code, [len(v.levels) for v in strata])
    pairs = zip(strata, places, strict=True)
    return " and ".join(f"{v.name} is {v.levels[j]}" for v, j in pairs)


def without_absorbed(
    formula: Formula, x: Floats, stratum: Ints
) -> tuple[Formula, tuple[str, ...]]:
    """Without the terms that the baselines absorb, and a note that names those.

    One that is crossed with another factor stays, since it sets that term's contrasts.
    """
    _, firsts, codes = np.unique(stratum, return_index=True, return_inverse=True)
    varies = [(column != column[firsts][codes]).any() for column in x.T]
    terms = {t: any(varies[j] for j in t.variables) for t in formula.terms}
    needed = {
        frozenset(t.variables) - {j}
        for t in terms
        for j in t.variables
        if terms[t] and formula.variables[j].is_factor
    }
    terms |= {t: True for t in terms if frozenset(t.variables) in needed}
    if all(terms.values()):
        return formula, ()
    note = (
        "Left out, being constant within every stratum, whose baseline hazard takes "
        f"its effect: {listing(t.label for t, stays in terms.items() if not stays)}."
    )
    return replace(formula, terms=tuple(t for t in terms if terms[t])), (note,)
