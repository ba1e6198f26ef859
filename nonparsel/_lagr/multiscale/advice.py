"""Whether a fit with one bandwidth would gain from a scale for each coefficient."""

from dataclasses import replace

import numpy as np

from ..._runtime.wording import listing
from ..local.bandwidth import information_criterion
from ..problem import LAGRProblem, LAGRState
from .estimator import FEWEST_FUNCTIONS
from .surfaces import fit_surfaces

# The trial fit has at most so many functions a surface and in all, to be quick.
TRIAL_RANK, TRIAL_UNKNOWNS = 100, 500
# It must lower the AICc by this much, which is commonly taken as decisive.
DECISIVE = 10.0
# Scales differ if one is this many times another.
UNLIKE_SCALES = 3.0


def multiscale_advice(problem: LAGRProblem, state: LAGRState) -> str:
    """A note if a quick multiscale fit is clearly better and its scales differ."""
    names, sample = np.array(problem.names), problem.sample
    rank = min(TRIAL_RANK, TRIAL_UNKNOWNS // len(names))
    if len(names) < 2 or rank < FEWEST_FUNCTIONS:
        return ""
    trial = fit_surfaces(problem, rank)
    varying = np.isfinite(trial.bandwidths)
    constant = trial.surfaces.any(axis=1) & ~varying
    scales = np.where(varying, trial.bandwidths, np.nan)
    if varying.any() and np.nanmax(scales) > UNLIKE_SCALES * np.nanmin(scales):
        fine, broad = names[np.nanargmin(scales)], names[np.nanargmax(scales)]
        reason = f"{fine} varies on a finer scale than {broad}"
    elif varying.any() and constant[int(problem.model.intercept) :].any():
        constant[0] &= not problem.model.intercept
        reason = f"{listing(names[constant].tolist())} may be constant"
    else:
        return ""
    model = replace(problem.model, criterion="aicc")
    own = problem.score(state, model).criterion
    # Each surface also spends a length and a variance.
    edf = trial.edf.sum() + 2 * varying.sum()
    gain = own - information_criterion(sample, model, trial.deviance, edf)
    if not DECISIVE < gain < np.inf:
        return ""
    return (
        f"One bandwidth does not suit all the coefficients: {reason}, and a trial fit "
        f"with a scale for each lowers the AICc by {gain:,.0f}. "
        'Try bandwidth="multiscale".'
    )
