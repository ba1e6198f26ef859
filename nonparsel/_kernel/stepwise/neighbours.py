"""The models one step from a choice, which the bootstrap sets against it."""

from dataclasses import replace

import numpy as np

from ..inclusion import NONE, Losses
from .choice import Choice
from .search import Refinement


def neighbour(
    refinement: Refinement, choice: Choice, leaves: int, enters: int
) -> Losses:
    """The choice less one variable and with one more, either of which may be NONE."""
    was_curved = leaves in choice.curved
    if leaves != NONE:
        choice = refinement.without(choice, leaves)
        choice = replace(choice, linear=tuple(j for j in choice.linear if j != leaves))
    trials = [choice]
    if enters != NONE:
        trials = refinement.promising(choice, [(enters,)], [])
        if refinement.linear:
            line = replace(choice, linear=(*choice.linear, enters))
            trials += [line.moved({enters: s}) for s in refinement.scales[enters]]
    best = min(map(refinement.scored, trials), key=lambda trial: trial.score)
    data = refinement.data
    if was_curved:
        best = refinement.scored(refinement.polished(best))
    losses = data.losses(best.smoother(data).loo_residuals())
    return Losses(losses, best.score - len(losses) * np.log(losses.sum() + 1e-300))
