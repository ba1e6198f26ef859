"""Cox's model with ``groups``.

Its estimates must be those of independent rows, since any mixing of a group's rows
would bias them. Terms are therefore selected and tested beside a random level for each
group, a frailty, and then fitted again without it. With strata or late entry there is
no frailty, and the working model adds up each group's scores.
"""

from dataclasses import replace

import numpy as np

from ..._families import Response
from ..._formula import Design
from ..._formula.spec import RandomTerm
from ..._penalized.refit import Prior
from ..._smooths.columns import columns_of
from ..problems import term_sizes
from ..state import COSSOSettings, COSSOState
from .problems import finished_fit, working_of


def with_frailty(design: Design) -> Design:
    """The design itself, unless it has survival times in groups with no level yet."""
    formula, groups = design.formula, design.formula.groups
    if groups is None or formula.response.kind != "survival":
        return design
    if Response.of(design).is_divided:
        return design
    if groups.name in {formula.variables[j].name for j in formula.grouping}:
        return design
    assert design.groups is not None
    frailty = RandomTerm(f"(1 | {groups.name})", (len(formula.variables),))
    formula = replace(
        formula,
        variables=(*formula.variables, groups),
        random=(*formula.random, frailty),
    )
    x = np.asfortranarray(np.column_stack([design.x, design.groups]))
    return replace(design, formula=formula, x=x)


def as_clustered(design: Design, state: COSSOState) -> tuple[Design, COSSOState]:
    """Survival times in groups as one stratum, whose errors are R's ``cluster``'s."""
    formula = design.formula
    is_plain = not (
        formula.random or formula.had_gaps or Response.of(design).is_divided
    )
    if design.event is None or design.groups is None or not is_plain:
        return design, state
    return replace(design, stratum=0 * design.groups), replace(state, mixed=None)


def without_frailty(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> COSSOState:
    """The same terms and variances, from a fit of ``with_frailty(design)``."""
    mixed, basis = state.mixed, state.basis
    assert mixed is not None
    covariance = mixed.covariance._replace(roots=mixed.covariance.roots[:-1])
    mixed = replace(
        mixed, covariance=covariance, effects=mixed.effects[:-1], laplace_dispersion=0.0
    )
    working = working_of(design, settings.family, replace(state, mixed=mixed))
    columns = columns_of(basis, design.x)
    theta, known = state.fit.theta, (mixed.dispersion, mixed.dispersion)
    fit, mixed = finished_fit(
        working, columns, Prior(theta, np.zeros(len(theta), bool), known)
    )
    plain = columns.least_squares(design.y, design.weights)
    (effects,) = term_sizes(plain, basis, fit.beta[None], len(state.effects))
    return replace(state, fit=fit, mixed=mixed, effects=effects)
