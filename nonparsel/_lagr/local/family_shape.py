"""A fit with one bandwidth whose family has a shape, such as the negative binomial's.

One shape serves the whole map. It and the local fits are found in turn.
"""

from dataclasses import replace

import numpy as np

from ..._formula import Design
from ..._runtime.parallel import Runner
from ..multiscale.estimator import MultiscaleState
from ..problem import LAGRProblem, LAGRSettings, LAGRState

# The turns end when a new shape changes the rows' variances by less than this share.
# Selection makes the fit jump, so there may be no exact fixed point.
SAME_SHAPE, MOST_TURNS = 2e-3, 8
# Only the first turns search for the bandwidth, which hardly depends on the shape.
SEARCHES = 2


def fit_with_shape(
    design: Design,
    settings: LAGRSettings,
    pilot: MultiscaleState | None,
    runner: Runner,
) -> tuple[LAGRSettings, LAGRState]:
    """The settings with any shape of the family filled in, and the fit."""
    family, bandwidth, search = settings.family, settings.bandwidth, None
    if not family.estimates_shape:
        return settings, LAGRProblem(design, settings, pilot=pilot).fit(runner)
    for turn in range(MOST_TURNS):
        settings = replace(settings, family=family)
        problem = LAGRProblem(
            design, replace(settings, bandwidth=bandwidth), pilot=pilot
        )
        state, sample = problem.fit(runner), problem.sample
        search = state.search or search
        if turn + 1 == SEARCHES:
            bandwidth = state.bandwidth.value
        values = state.fits.coefficients[state.places, :, 0]
        mu = family.mean(np.einsum("ij,ij->i", sample.x, values) + sample.offset)
        edf = float(state.leverage.sum())
        family = family.with_shape_fitted(sample.response, mu, sample.weights, edf)
        change = np.log(family.variance(mu) / settings.family.variance(mu))
        if np.sqrt(np.mean(change**2)) < SAME_SHAPE:
            break
    return settings, replace(state, search=search)
