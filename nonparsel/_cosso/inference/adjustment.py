"""What a test of one term adjusts for: a generous fit of all the others.

It starts from the default fit, and adds a line and a little bend for each main effect,
selected or not. A confounder is then adjusted for even if selection missed it.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._families import Family, Response
from ..._formula import Design
from ..._penalized import Blocks
from ..._penalized.columns import cross_products
from ..._penalized.covariance import Precision
from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.tensor_products import KNOT_ROWS, Basis
from ..dependence.problems import working_of
from ..problems import likelihood_of
from ..state import COSSOState
from .augmented_basis import columns_of, smoothest
from .draws import matrix_of
from .stepwise import forward

# Bias in another term's curve would pass for signal, so variances are multiplied by it.
UNDERSMOOTHING = 3.0
# The prior ratios of signal to noise of what is added: together, about one degree of
# freedom for each term. More would cost power in small tables.
LINE, BENDS, BEND_FUNCTIONS = 4.0, 2.0, 6
# Main effects are added up to this share of the rows in columns, and this many terms.
MOST_SPENT, MOST_ADDED = 0.2, 150
# The noise's variance is modelled by what passes this level, over the candidates.
VARIANCE_LEVEL = 0.1
# No row's fitted variance is further than this factor from the typical one.
VARIANCE_RANGE = 8.0


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A ridge regression of ``response`` on the basis, with prior variances ``theta``.

    Its ``weights`` are precisions, up to the ``dispersion``. Where rows are dependent,
    ``precision`` is the whole of that matrix.
    """

    basis: Basis
    theta: Floats
    response: Floats
    weights: Floats
    dispersion: float
    precision: Precision | None = None


def adjustment_of(
    design: Design,
    family: Family,
    state: COSSOState,
    candidates: CandidateBlocks,
    order: Ints,
) -> Adjustment:
    sample = subsample(order, KNOT_ROWS, "strides")
    added, nearness = _neighbours(design, state, sample)
    precision = None
    if state.mixed is None:
        response, weights, dispersion = _weighted(design, family, state, added, sample)
    else:
        working = working_of(design, family, state)
        response, precision = working.response, working.precision
        weights, dispersion = precision.weights, state.mixed.dispersion
    blocks, theta, lent, unit = [], [], [], 1 / weights.sum()
    for j in added:
        line, bend = candidates.blocks_of(j)[0], smoothest(candidates.blocks_of(j))
        # A term can stand in for one that it is close to, and so needs room to.
        shared = nearness[j] / (dispersion or 1.0)
        blocks.append(line)
        theta.append(LINE * unit * candidates[line].size)
        lent.append(shared)
        if bend != line:
            blocks.append(bend._replace(leading=BEND_FUNCTIONS))
            theta.append(BENDS * unit)
            lent.append(UNDERSMOOTHING * shared)
    extra = candidates.basis(blocks)
    owners = np.append(state.basis.owners, extra.owners)
    places = np.argsort(owners, kind="stable")
    basis = dataclasses.replace(
        extra, components=state.basis.components + extra.components, owners=owners
    )
    own = np.array(theta)
    if precision is not None and blocks:  # Dependent rows hold less information.
        columns = columns_of(extra, design.x)
        plain = columns.least_squares(response, weights).traces
        own *= plain / (precision.least_squares(columns, response).traces + 1e-300)
    variances = np.append(UNDERSMOOTHING * state.fit.theta, own + lent)
    level = np.average(response, weights=weights)
    return Adjustment(
        basis.take(places),
        variances[places],
        response - level,
        weights,
        dispersion,
        precision,
    )


def _weighted(
    design: Design, family: Family, state: COSSOState, added: list[int], sample: Ints
) -> tuple[Floats, Floats, float]:
    """The working response, weights that follow its noise, and the dispersion."""
    whole = likelihood_of(design, family, columns_of(state.basis, design.x))
    response, weights = whole.working(state.fit)
    eta = whole.linear(state.fit) - design.offset
    residuals = (response - eta) * np.sqrt(weights)
    pearson = residuals @ residuals / max(len(eta) - 1 - state.edf.sum(), 1)
    dispersion = float(np.clip(pearson, *family.dispersion_range(Response.of(design))))
    if not family.has_known_noise(Response.of(design)):
        variables = design.formula.variables_in([*state.terms.tolist(), *added])
        weights = weights / _variances(design.x[:, variables], eta, residuals, sample)
    return response, weights, dispersion


def _neighbours(
    design: Design, state: COSSOState, sample: Ints
) -> tuple[list[int], dict[int, float]]:
    """The main effects to add, and how much of the fit's variance each could take."""
    terms, variables = design.formula.terms, design.formula.variables
    mains = np.array([j for j, t in enumerate(terms) if len(t.variables) == 1], int)
    own = [terms[j].variables[0] for j in mains]
    kept = np.flatnonzero(state.effects[mains] > 0)
    ranks = _ranks(design.x[sample[:, None], own])
    closeness = (ranks.T @ ranks[:, kept] / len(sample)) ** 2
    sizes = state.effects[mains[kept]] ** 2
    ranked = np.argsort(-(closeness @ sizes), kind="stable")
    closeness[kept, np.arange(len(kept))] = 0.0
    columns = np.array([max(len(variables[v].levels) - 1, 1) for v in own], int)
    ranked = ranked[columns[ranked] <= MOST_SPENT * len(design.y)]
    ranked = ranked[columns[ranked].cumsum() <= MOST_SPENT * len(design.y)]
    nearness = dict(zip(mains.tolist(), (closeness**2 @ sizes).tolist(), strict=True))
    return sorted(mains[ranked[:MOST_ADDED]].tolist()), nearness


def _ranks(x: Floats, among: Floats | None = None) -> Floats:
    """The normal scores of each column's ranks, with mean 0 and variance 1."""
    ordered = np.sort(x if among is None else among, axis=0)
    ranks = np.empty(x.shape)
    for j, (values, column) in enumerate(zip(ordered.T, x.T, strict=True)):
        ranks[:, j] = values.searchsorted(column) + values.searchsorted(column, "right")
    ranks = ndtri((ranks + 1) / (2 * len(ordered) + 2))
    ranks -= ranks.mean(axis=0)
    return ranks / np.maximum(ranks.std(axis=0), 1e-9)


def _variances(x: Floats, eta: Floats, residuals: Floats, sample: Ints) -> Floats:
    """Each row's noise over the typical, from lines and parabolas in the ranks.

    The root of a residual's size is close to normal, so outliers do not sway its fit.
    """
    x = np.column_stack([x, eta])
    ranks = _ranks(x[sample])
    columns = np.vstack([ranks.T, ranks.T**2])
    roots = np.sqrt(np.abs(residuals[sample]))
    sums = cross_products(columns, roots, np.ones(len(sample)))
    sums -= np.outer(sums[-2], sums[-2]) / len(sample)
    gram = np.delete(np.delete(sums, -2, axis=0), -2, axis=1)
    level, blocks = VARIANCE_LEVEL / len(columns), Blocks([1] * len(columns))
    chosen = np.array(forward(gram, blocks, len(sample), level, len(sample) / 20), int)
    if not len(chosen):
        return np.ones(len(x))
    slopes = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    own = x[:, chosen % x.shape[1]]
    fitted = _ranks(own, own[sample]) ** (1 + chosen // x.shape[1]) @ slopes
    variances = np.exp(4 * (fitted - fitted.mean()) / roots.mean())
    variances = np.clip(variances, 1 / VARIANCE_RANGE, VARIANCE_RANGE)
    return variances * np.mean(residuals**2 / variances) / np.mean(residuals**2)


def columns_with_constant(basis: Basis, x: Floats) -> Floats:
    return np.vstack([np.ones(len(x)), matrix_of(basis, x)])
