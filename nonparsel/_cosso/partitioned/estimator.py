"""The learned prior on partitions. The rounds settle on each pass's sums."""

from dataclasses import replace

import numpy as np

from ..._families import GAUSSIAN
from ..._penalized import Fit, WorkingModel
from ..._penalized.irls import MOST_HALVINGS
from ..._runtime.arrays import Floats
from ..._smooths.tables import Grid
from ..._smooths.tensor_products import tables_of
from ..estimator import choose_terms, hierarchy_of, state_of
from ..inference.double_selection import with_confounders
from ..selection.learning import SAME_MODEL, Learner, Sites
from ..selection.residuals import Residuals
from ..state import COSSOSettings, COSSOState
from .survey import SampleBlocks
from .working import Linear, PartitionedResiduals, PartitionedRows

# The sums at so many nodes in all take 100 MB. Past them, each basis has its own pass.
MOST_NODES = 5000
# Fisher scoring ends once its next step would gain about this much log-likelihood,
# which is a move of under a twentieth of a standard error.
LAST_GAIN = 0.001
# The weights, which give the standard errors, must also have moved by under this share.
SAME_WEIGHTS = 0.01
# Fisher scoring has failed if it needs more.
MOST_STEPS = 8


class PartitionedLearner(Learner):
    model: PartitionedRows

    def settle(self, fully: bool = True) -> None:
        for _ in range(MOST_STEPS):
            super().settle(fully)
            sites = self.sites()
            fit = self.posterior(sites)[1].fit
            target = Linear(fit.intercept, sites.basis, fit.beta)
            step = self.model.step_to(target, self.shared.dispersion)
            if step.gain < SAME_MODEL or step.next_gain < LAST_GAIN:
                return
            self._step(target)
        super().settle(fully)
        self.converged &= not fully

    def _step(self, target: Linear) -> None:
        """It is halved if the deviance rises by more than fewer terms would explain."""
        before = self.model
        limit = before.deviance + self.sums().blocks.width * self.shared.dispersion
        for _ in range(MOST_HALVINGS):
            self.model = self.latest = before.at(target)
            self.sums()
            if self.model.deviance <= limit:
                break
            target = before.near.halfway(target)
        for term in self.terms:
            term.readings = min(term.readings, 1)

    def _refitted(self, sites: Sites, fit: Fit) -> tuple[WorkingModel, float]:
        return self.model, 0.0

    def _left_by(self, sites: Sites, fit: Fit, noise: float) -> Residuals:
        fitted = Linear(fit.intercept, sites.basis, fit.beta)
        weight = self.sums().totals.weight
        return PartitionedResiduals(self.model, fitted, noise, weight)


def grids_of(candidates: SampleBlocks) -> list[Grid]:
    """Those of the main effects, unless they are too many or the rows are in groups."""
    formula = candidates.formula
    mains = (j for j, term in enumerate(formula.terms) if term.order == 1)
    blocks = (block for j in mains for block in candidates.blocks_of(j))
    tables = (tables_of(candidates[block])[0] for block in blocks)
    grids = {t.grid.key: t.grid for t in tables if isinstance(t.grid, Grid)}
    is_few = sum(len(grid.nodes) for grid in grids.values()) <= MOST_NODES
    return [*grids.values()] if is_few and formula.groups is None else []


def plain_model(model: PartitionedRows) -> PartitionedRows:
    """Under the rows' own weights, as if they were independent."""
    likelihood = model.likelihood
    if likelihood.family.is_least_squares and likelihood.shared is None:
        return model
    plain = replace(likelihood, family=GAUSSIAN, shared=None)
    near = model.near._replace(
        basis=model.near.basis.take(np.arange(0)), beta=np.empty(0)
    )
    return PartitionedRows(model.table, model.sample, plain, model.grids, near)


def fit_partitions(
    model: PartitionedRows,
    plain: PartitionedRows,
    candidates: SampleBlocks,
    settings: COSSOSettings,
    dispersions: tuple[float, float],
) -> tuple[COSSOState, PartitionedRows, float]:
    """With the last working model, and the dispersion."""
    sample, keep = model.sample, settings.keep
    if settings.penalty is None:
        by = plain if model.likelihood.shared is None else model
        keep = with_confounders(sample, keep, candidates, by.sums)
    shared = hierarchy_of(sample, keep, model.data, dispersions)
    learner = PartitionedLearner(candidates, model.sampled.rows, model, shared, keep)
    learner.learn(round(settings.penalty or 0))
    odds: Floats = shared.all_odds(sample.formula)
    doubt = choose_terms(learner, settings)
    model, fit = _converged(learner)
    state = state_of(sample, settings, learner, odds, fit, doubt, plain.sums)
    return state, model, shared.dispersion


def _converged(learner: PartitionedLearner) -> tuple[PartitionedRows, Fit]:
    """The last steps of Fisher scoring, with each term's prior held."""
    model, sites = learner.model, learner.sites()
    fit = learner.posterior(sites)[1].fit
    for _ in range(MOST_STEPS):
        target = Linear(fit.intercept, sites.basis, fit.beta)
        step = model.step_to(target, learner.shared.dispersion)
        if step.next_gain < LAST_GAIN and step.change < SAME_WEIGHTS:
            return model, fit
        model = model.at(target)
        fit = model.sums_of(sites.basis).ridge(sites.prior.theta)
    return model, fit._replace(converged=step.gain < SAME_MODEL)
