"""Pointwise limits for survival curves, on the log-log scale (Tsiatis, 1981)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..._families.survival.risk import RiskSets
from ..._runtime.arrays import Floats, Ints
from ..inference.posterior import Posterior


def survival_limits(
    sets: RiskSets,
    posterior: Posterior,
    x: Floats,
    hazards: Floats,
    reached: Ints,
    alpha: float,
) -> tuple[Floats, Floats]:
    """Lower and upper, for the rows of ``x`` by the times of events ``reached``.

    The log of a cumulative hazard has the baseline's own variance, plus that of the
    row's linear predictor less its mean over the rows that were at risk.
    """
    baseline, root = sets.baseline()[reached], posterior.sandwich.root[:, :-1]
    design = posterior.source.design
    fitted = root @ (posterior.basis.matrix(design.x) - posterior.centres).T
    variance = np.zeros((len(x), reached.shape[-1]))
    variance += sets.baseline(1 / sets.totals)[reached]
    for new, old in zip(root @ _centred(posterior, x).T, fitted, strict=True):
        means = sets.baseline(sets.means(old))[reached]
        variance += (baseline * new[:, None] - means) ** 2
    reach = -ndtri(alpha / 2) * np.sqrt(variance) / np.where(baseline, baseline, 1.0)
    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(hazards[:, None] * baseline)
        return np.exp(-np.exp(logs + reach)), np.exp(-np.exp(logs - reach))


def _centred(posterior: Posterior, x: Floats) -> Floats:
    """The rows' columns. A term whose variable is not given is at its mean."""
    basis, design, gaps = posterior.basis, posterior.source.design, np.isnan(x)
    columns = basis.matrix(np.where(gaps, design.x[0], x)) - posterior.centres
    for k, j in enumerate(basis.owners.tolist()):
        lacking = gaps[:, list(design.formula.terms[j].variables)].any(axis=1)
        columns[lacking, basis.layout[k]] = 0.0
    return columns
