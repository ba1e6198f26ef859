"""All that `predict` does, as plain data. It reads no fitted row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._families import Family
from ..._families.classes import Classes
from ..._formula import Design, Formula
from ..._formula.classes import class_labels
from ..._formula.data.inputs import level_name
from ...exceptions import FormulaError
from ..dependence.effects import RandomEffects
from ..state import COSSOState
from .gaps import Gaps
from .links import chances_of, mean_of
from .program import Program, Value, clipped, place_of_largest, total
from .random_effects import random_term
from .terms import Terms
from .variables import read_variable

VERSION = 1


def plain_model(
    design: Design,
    family: Family,
    state: COSSOState,
    needed: Sequence[int],
    random: RandomEffects | None = None,
) -> dict[str, Any]:
    """``needed`` has the positions of the variables that a prediction reads."""
    program, formula = Program(), design.formula
    let, needed = program.let, list({formula.flags.get(j, j): None for j in needed})
    x, has_draws = _variables(program, formula, needed)
    sums = _sums(program, formula, state, x, "")
    if not isinstance(family, Classes):
        linear = let("fixed effects", total([float(state.fit.intercept), *sums]))
        parts = [_held_down(program, design, state, x, linear)]
        groups = zip(random.cells, random.effects, strict=False) if random else ()
        for cells, effects in groups:
            term = random_term(program, formula, cells, effects, x)
            parts.append(let(cells.term.label, term))
        sums = [total(parts)]
    # A kept term makes its row missing, even where its effect is zero.
    lacking = let("lacking", total(["missing", x[j]] for j in needed))
    sums = [let("sum", ["if", lacking, None, value]) for value in sums]
    if has_draws:
        sums = [let("mean of draws", ["mean", value]) for value in sums]
    outputs = _outputs(program, formula, family, sums)
    steps = program.steps_for(output["step"] for output in outputs)
    return {
        "format": "nonparsel model",
        "version": VERSION,
        "formula": formula.text,
        "family": family.name,
        "link": family.link,
        "outputs": outputs,
        "steps": [{"name": name, "value": value} for name, value in steps.items()],
    }


def _variables(
    program: Program, formula: Formula, needed: Sequence[int]
) -> tuple[dict[int, Value], bool]:
    """By position, and whether they differ from draw to draw."""
    margins = formula.imputation.margins if formula.imputation and needed else ()
    x = {}
    for j in dict.fromkeys([*needed, *(margin.variables[0] for margin in margins)]):
        variable = formula.variables[j]
        x[j] = read_variable(program, formula, variable)
        if variable.is_factor and j not in formula.grouping:
            known = ["if", ["<", x[j], 0], None, x[j]]
            x[j] = program.let(f"{variable.name}, if seen", known)
    if not margins:
        return x, False
    gaps = Gaps(program, formula, x)
    return gaps.filled(needed), gaps.has_draws


def _sums(
    program: Program,
    formula: Formula,
    state: COSSOState,
    x: dict[int, Value],
    suffix: str,
) -> list[Value]:
    """Of the terms. Only a multinomial fit has more than one."""
    basis, beta, variables = state.basis, state.fit.beta, formula.variables
    names, levels = [v.name for v in variables], [len(v.levels) for v in variables]
    terms, labels = Terms(program, x, names, levels), formula.labels
    kept = [j for j in range(len(labels)) if beta[basis.columns_of(j)].any()]
    for j in kept:
        if formula.terms[j].surface:
            raise FormulaError(
                f"The surface {labels[j]} cannot be exported. An interaction of two "
                "curves can: leave out bs=, and fit again."
            )
    return [
        total(program.let(labels[j] + suffix, terms.term(basis, j, own)) for j in kept)
        for own in np.atleast_2d(beta.T)
    ]


def _held_down(
    program: Program,
    design: Design,
    state: COSSOState,
    x: dict[int, Value],
    linear: Value,
) -> Value:
    """As `ceiling.held_down`."""
    if state.ceiling == np.inf:
        return linear
    formula, inside = design.formula, dict(x)
    for j in x.keys() - formula.flags.keys():
        if not (variable := formula.variables[j]).is_factor:
            held = clipped(x[j], design.x[:, j].min(), design.x[:, j].max())
            inside[j] = program.let(f"{variable.name}, in range", held)
    sums = _sums(program, formula, state, inside, ", in range")
    within = total([float(state.fit.intercept), *sums])
    ceiling = float(state.ceiling)
    # The excess is that of the smaller of the two.
    room = ["max", ["-", ceiling, linear], ["-", ceiling, within]]
    return ["-", linear, program.let("excess", ["max", ["-", 0, room], 0])]


def _outputs(
    program: Program, formula: Formula, family: Family, sums: list[Value]
) -> list[dict[str, Any]]:
    if not isinstance(family, Classes):
        offsets = (read_variable(program, formula, v) for v in formula.offsets)
        eta = program.let("linear", total([*sums, *offsets]))
        mean = program.let("prediction", mean_of(program, family, eta))
        return [{"name": "prediction", "step": mean}]
    labels = class_labels(formula).tolist()
    names = [f"probability_{level_name(label)}" for label in labels]
    chances = list(
        map(program.let, names, chances_of(program, family, sums), strict=True)
    )
    if not all(type(label) in (int, float) for label in labels):
        labels = list(map(level_name, labels))
    likeliest = program.let("prediction", place_of_largest(program, chances))
    return [
        {"name": "prediction", "step": likeliest, "labels": labels},
        *({"name": n, "step": step} for n, step in zip(names, chances, strict=True)),
    ]
