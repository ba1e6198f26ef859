"""Pointwise limits for survival curves, on the log-log scale (Tsiatis, 1981)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._families.survival.risk import RiskSets
from ..._formula import Design
from ..._formula.terms.survival import rounding
from ..._runtime.arrays import Floats, Ints
from ..inference.posterior import Posterior


class Asked(NamedTuple):
    """Rows' relative ``hazards``, and the number of the event ``reached`` by each time.

    With no ``strata`` that has one line for all rows.
    """

    hazards: pd.Series
    times: Floats
    strata: Ints | None
    reached: Ints


def survival_limits(
    sets: RiskSets, posterior: Posterior, x: Floats, asked: Asked, alpha: float
) -> tuple[Floats, Floats]:
    """Lower and upper, for the rows of ``x`` by the times. NaN before the first event.

    The log of a cumulative hazard has the baseline's own variance, plus that of the
    row's linear predictor less its mean over the rows that were at risk.
    """
    design, reached = posterior.source.design, asked.reached
    baseline, root = sets.baseline()[reached], posterior.sandwich.root[:, :-1]
    fitted = root @ (posterior.basis.matrix(design.x) - posterior.centres).T
    variance = (
        np.zeros((len(x), len(asked.times))) + sets.baseline(1 / sets.totals)[reached]
    )
    if design.groups is not None and posterior.is_robust:
        variance = np.maximum(variance, _among_groups(sets, design, asked))
    for new, old in zip(root @ _centred(posterior, x).T, fitted, strict=True):
        means = sets.baseline(sets.means(old))[reached]
        variance += (baseline * new[:, None] - means) ** 2
    with np.errstate(all="ignore"):
        reach = np.where(
            asked.times, -ndtri(alpha / 2) * np.sqrt(variance) / baseline, 0.0
        )
        logs = np.log(asked.hazards.to_numpy()[:, None] * baseline)
        return np.exp(-np.exp(logs + reach)), np.exp(-np.exp(logs - reach))


def _among_groups(sets: RiskSets, design: Design, asked: Asked) -> Floats:
    """The baseline's variance from the spread of its errors' sums in each group."""
    strata = 0 * np.asarray(design.groups) if design.stratum is None else design.stratum
    known, codes = np.unique(strata, return_inverse=True)
    cells, places = np.unique(
        np.asarray(design.groups) * len(known) + codes, return_inverse=True
    )
    found = np.empty((len(known), len(asked.times)))
    for k, time in enumerate(asked.times + rounding(design.y)):
        sums = np.bincount(places, sets.weights * sets.baseline_residuals(time))
        found[:, k] = np.bincount(cells % len(known), sums**2)
    return found if asked.strata is None else found[known.searchsorted(asked.strata)]


def _centred(posterior: Posterior, x: Floats) -> Floats:
    """The rows' columns. A term whose variable is not given is at its mean."""
    basis, design, gaps = posterior.basis, posterior.source.design, np.isnan(x)
    columns = basis.matrix(np.where(gaps, design.x[0], x)) - posterior.centres
    for k, j in enumerate(basis.owners.tolist()):
        lacking = gaps[:, list(design.formula.terms[j].variables)].any(axis=1)
        columns[lacking, basis.layout[k]] = 0.0
    return columns
