"""What fixed bases and isotropic surfaces need of a model, and what to say of them."""

import numpy as np

from .._formula import Design, Formula, Term
from .._formula.knots import MOST_KNOTS
from .._smooths.sphere import on_earth
from ..exceptions import DataError
from .state import BY_PENALTY, COSSOSettings

# Fewer places span no area.
FEWEST_SITES = 3


def check_bases(design: Design, settings: COSSOSettings) -> None:
    formula = design.formula
    for term in formula.terms:
        is_own = term.surface or formula.fixed_in(term)
        if is_own and settings.estimator in BY_PENALTY:
            kind = "an isotropic surface" if term.surface else "a fixed basis"
            raise ValueError(
                f'{term.label} has {kind}, which needs estimator="auto" or "relaxed".'
            )
        if term.surface:
            _check_sites(design, term, term.surface.on_sphere)


def knot_notes(formula: Formula) -> list[str]:
    return [
        f"{variable.as_curve} has {MOST_KNOTS:,} knots, evenly spread among the values "
        f"of {variable.name}. Past so many values mgcv draws its knots at random, so "
        "its fit differs slightly."
        for variable in formula.variables
        if (basis := variable.basis) and len(basis.knots or ()) + 2 == MOST_KNOTS
    ]


def _check_sites(design: Design, term: Term, on_sphere: bool) -> None:
    x = design.x[:, term.variables]
    variables = [design.formula.variables[j] for j in term.variables]
    for variable in variables:
        if variable.kind != "number":
            raise DataError(
                f"The surface {term.label} needs numbers in the same units, but "
                f"{variable.name} is a {variable.kind}."
            )
    first, second = (variable.name.lower() for variable in variables)
    if on_sphere and first.startswith("lon") and second.startswith("lat"):
        raise DataError(
            'bs="sos" takes the latitude first, as in mgcv. Write '
            f's({variables[1].name}, {variables[0].name}, bs="sos").'
        )
    if on_sphere and (np.abs(x) > (90, 360)).any():
        raise DataError(
            'bs="sos" takes degrees of latitude, from -90 to 90, and then of '
            "longitude. But "
            + ", and ".join(
                f"{variable.name} runs from {own.min():g} to {own.max():g}"
                for variable, own in zip(variables, x.T, strict=True)
            )
            + "."
        )
    sites = np.unique(on_earth(x[:, 1], x[:, 0]) if on_sphere else x, axis=0)
    if len(sites) < FEWEST_SITES:
        raise DataError(
            f"The surface {term.label} needs at least {FEWEST_SITES} distinct places, "
            f"and has {len(sites)}."
        )
