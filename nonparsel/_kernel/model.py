"""Read the formula and data of a kernel method."""

from dataclasses import replace
from typing import Any

from .._base.model import Weights, read, with_response
from .._families import GAUSSIAN, as_family
from .._formula import WideDesign
from ..exceptions import FormulaError


def read_variables(
    method: str,
    formula: str,
    data: Any,
    *,
    weights: Weights,
    weight_type: str | None,
    missing: str,
    groups: Any,
    family: Any = "gaussian",
    classes: bool = False,
) -> WideDesign:
    """Read a formula whose terms are single variables, so term j is variable j.

    With ``classes``, the response may have more than two levels.
    """
    if not as_family(family).is_least_squares:
        raise ValueError(
            f"{method} fits a Gaussian response only. For the family "
            f'{as_family(family)} use method="cosso", or LAGR.'
        )
    design = read(
        formula,
        data,
        weights=weights,
        weight_type=weight_type,
        missing=missing,
        smooth=False,
        groups=groups,
    )
    spec = design.formula
    if spec.terms and len(spec.terms[-1].variables) > 1:  # Interactions come last.
        raise FormulaError(
            f"{method} finds interactions by itself, so list only the variables and "
            f'remove {spec.terms[-1].label}. To select interactions use method="cosso".'
        )
    if spec.offsets:
        raise FormulaError(
            f"{method} takes no offset. Subtract it from the response, as in "
            f'I({spec.response.name} - {spec.offsets[0].name}), or use method="cosso".'
        )
    if not spec.terms:
        raise FormulaError(f"{method} needs at least one variable right of the ~.")
    if classes and len(spec.response.levels) > 2:  # Its codes are checked as numbers.
        coded = replace(spec, response=spec.response._replace(levels=()))
        checked = with_response(replace(design, formula=coded), GAUSSIAN)
        return replace(checked, formula=spec)
    return with_response(design, GAUSSIAN)
