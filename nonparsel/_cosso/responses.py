"""From the design to a fit, by the route that the response's family needs."""

from dataclasses import replace

from .._families import Response
from .._formula import Design
from .._runtime.parallel import Runner
from .constrained import with_constraints
from .dependence.frailty import with_frailty, without_frailty
from .estimator import fit_cosso
from .family_shape import fit_with_shape
from .state import COSSOSettings, COSSOState


def fit_response(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[COSSOSettings, COSSOState]:
    """The fit, and the settings with any shape of the family filled in."""
    if settings.family.estimates_shape:
        return with_constraints(design, *fit_with_shape(design, settings, runner))
    if Response.of(design).is_divided:  # Its groups are in the response, as clusters.
        design = replace(design, formula=replace(design.formula, groups=None))
    searched = with_frailty(design)
    is_pilot = searched is not design and not design.formula.random
    state = fit_cosso(searched, settings, runner, is_pilot)
    if searched is not design:
        state = without_frailty(design, settings, state)
    settings, state = with_constraints(design, settings, state)
    if settings.family.is_survival:  # Hazards are relative to that of the mean row.
        level = -float(state.centres @ state.fit.beta)
        state = replace(state, fit=state.fit._replace(intercept=level))
    return settings, state
