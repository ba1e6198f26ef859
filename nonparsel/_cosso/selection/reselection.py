"""Select again under new row weights, among fixed components.

Each term's log odds move by as much as its log Bayes factor does, with the discount for
its noise that the fit gave it.
"""

import numpy as np
from scipy.special import logsumexp

from ..._penalized import LeastSquares, VarianceBounds
from ..._penalized.elimination import Elimination
from ..._penalized.evidence import spectra_outside
from ..._penalized.reml import ROUGH, at_variances, reml
from ..._runtime.arrays import Floats
from ..state import COSSOState
from . import prior
from .keeping import needed_odds


class Reselection:
    """``problem`` has the rows' own weights, and the columns of ``state``."""

    def __init__(
        self, problem: LeastSquares, bounds: VarianceBounds, state: COSSOState
    ) -> None:
        self.bounds, self.state = bounds, state
        self.start = np.full(len(state.edf), np.log(prior.PRESENT / prior.ABSENT))
        if state.odds is not None:
            self.start = state.odds - self._evidence(problem)[0]
        self.start[list(state.confounders)] = np.inf

    def variances(self, problem: LeastSquares) -> Floats:
        state, bounds = self.state, self.bounds
        evidence, theta = self._evidence(problem)
        passes = self.start + evidence > needed_odds(state.estimator)
        theta *= passes[state.basis.owners] | bounds.kept
        return reml(problem, bounds, theta, tolerance=ROUGH).fit.theta

    def _evidence(self, problem: LeastSquares) -> tuple[Floats, Floats]:
        """Each term's, with the variances that it would have if kept."""
        bounds, owners = self.bounds, self.state.basis.owners
        model = at_variances(problem, bounds, self.state.fit.theta)
        theta, found = model.fit.theta.copy(), np.zeros(len(self.start))
        posterior = Elimination(problem.blocks.take(model.terms)[0], model.laplace)
        for place, j in enumerate(owners[model.terms].tolist()):
            found[j] += posterior.evidence(place, model.dispersion)
        outside = bounds.free & ~np.isin(owners, owners[model.terms])
        sizes = prior.Weights.first().slab.sum(axis=0)
        for group in spectra_outside(problem, model, outside):
            trials = bounds.unit[group.terms, None] * prior.SIZES
            factors = group.log_bayes_factors(trials, model.dispersion) + np.log(sizes)
            found[owners[group.terms]] = logsumexp(factors, axis=1)
            theta[group.terms] = trials[np.arange(len(trials)), factors.argmax(axis=1)]
        ratios = self.state.noise_ratios
        return found if ratios is None else found / ratios, theta
