"""What ``constraint=`` may say, and the terms that could undo it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._runtime.wording import listing
from ..exceptions import FormulaError
from .spec import Formula, Term, Variable

# The signs of a curve's slope and of its bend.
SIGNS = {
    "increasing": (1, 0),
    "decreasing": (-1, 0),
    "convex": (0, 1),
    "concave": (0, -1),
}
# The bases of R's scam.
SCAM = {
    "mpi": ("increasing",),
    "mpd": ("decreasing",),
    "cx": ("convex",),
    "cv": ("concave",),
    "micx": ("increasing", "convex"),
    "micv": ("increasing", "concave"),
    "mdcx": ("decreasing", "convex"),
    "mdcv": ("decreasing", "concave"),
}


def read_constraint(*given: Any) -> tuple[str, ...]:
    """Each is None, one of the words, or a list of them."""
    each = [
        own if isinstance(own, list | tuple | np.ndarray) else [own] for own in given
    ]
    words = {str(word) for own in each for word in own if word is not None}
    if unknown := sorted(words - set(SIGNS)):
        raise FormulaError(
            f"constraint must be one of {listing(SIGNS)}, or a pair of them, not "
            f"{unknown[0]!r}."
        )
    found = tuple(word for word in SIGNS if word in words)
    if np.abs([SIGNS[word] for word in found]).sum(axis=0).max(initial=0) > 1:
        raise FormulaError(f"A curve cannot be all of {listing(found)}.")
    return found


def signs_of(variable: Variable) -> tuple[int, int]:
    trend, bend = np.sum([(0, 0), *(SIGNS[word] for word in variable.constraint)], 0)
    return int(trend), int(bend)


def constrained_terms(formula: Formula) -> dict[int, Variable]:
    """By the position of its term, each variable that has a constraint."""
    each = enumerate(formula.variables[term.variables[0]] for term in formula.terms)
    return {j: variable for j, variable in each if variable.constraint}


def guarded(
    formula: Formula, by_power: Collection[frozenset[str]]
) -> tuple[Formula, tuple[str, ...]]:
    """Without the terms of a power that could undo a constraint, and a note on them.

    Each of ``by_power`` has the names of a term's variables. Any other is refused.
    """
    variables, left_out = formula.variables, []
    for v, variable in enumerate(variables):
        if not variable.constraint:
            continue
        name, columns = f"s({variable.name})", set(variable.columns)
        if variable.is_factor or variable.periodic:
            kind = "periodic" if variable.periodic else "a factor, and not numbers"
            raise FormulaError(
                f"{variable.name} is {kind}, so it can have no constraint."
            )
        shared = {k for k, own in enumerate(variables) if columns & set(own.columns)}
        slopes = (t for t in formula.random if any(shared & set(p) for p in t.effects))
        rivals: list[Any] = [
            *slopes,
            *(t for t in formula.terms if shared & {*t.variables}),
        ]
        for term in (t for t in rivals if t != Term(t.label, (v,), (True,))):
            names = frozenset(variables[k].name for k in getattr(term, "variables", ()))
            if names not in by_power:
                raise FormulaError(
                    f"{term.label} could undo the constraint on {name}. Leave out one "
                    "of the two."
                )
            left_out.append(term)
    terms = tuple(term for term in formula.terms if term not in set(left_out))
    labels = dict.fromkeys(term.label for term in left_out)
    note = f"Left out, since they could undo a constraint: {listing(labels)}."
    return replace(formula, terms=terms), (note,) * bool(labels)
