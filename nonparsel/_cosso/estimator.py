"""COSSO's estimators, from a design to a fitted state.

"onestep" and "exact" are those of Lin and Zhang, in ``selection.paper``. "auto" and
"relaxed" fit the same model, but give each shape of each term a variance of its own by
REML, and keep a term if its Bayes factor is large enough. They need no folds.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._families import Response
from .._formula import Design
from .._rows import Structure, design_order, is_dependent, without_copies
from .._runtime.arrays import Ints
from .._runtime.parallel import Runner
from .._smooths.candidates import CandidateBlocks
from .._smooths.discretised import DiscretisedRows
from .ceiling import ceiling_of
from .dependence.problems import working_of
from .inference.double_selection import with_confounders
from .lin_zhang.estimator import fit_by_penalty
from .problems import is_explainable, likelihood_of, term_sizes
from .selection.dependent.fitter import MixedFitter
from .selection.dependent.search import MixedSearch
from .selection.models import BlockModel, Fitter
from .selection.path import TermPath, term_path
from .selection.pools import pooled
from .selection.search import Search
from .selection.thresholds import Thresholds, advantage
from .state import BY_PENALTY, COSSOSettings, COSSOState

# The pools must gain this much log-likelihood, which pure noise seldom does.
CLEARLY_BETTER = 2.0
# With more rows, a term too weak to prove explains under 0.05% of the noise.
MOST_POOLED_ROWS = 20_000


def fit_cosso(design: Design, settings: COSSOSettings, runner: Runner) -> COSSOState:
    if settings.estimator in BY_PENALTY:
        working = None
        if is_dependent(design):  # They take the default's covariance of the errors.
            pilot = fit_cosso(design, settings.by_default(), runner)
            working = working_of(design, settings.family, pilot)
        return fit_by_penalty(design, settings, runner, working)
    order = design_order(design)
    if settings.family.has_dispersion:
        design, order = without_copies(design, order)
    search, level = _prepare(design, order, settings, runner)
    model = search.selected()
    sure, lead = model.terms, 0.0
    if settings.estimator == "auto" and settings.penalty is None:
        model, lead = _pooled_if_better(search, model)

    wanted = None if settings.penalty is None else round(settings.penalty)
    among = search.runners_up if wanted is None else search.all_terms
    path = term_path(search, model, sure | model.terms, among, wanted or 0, lead)
    size = int(path.scores.argmin()) if wanted is None else min(wanted, len(path.order))
    return _state(design, settings, search, path, size, level)


def _pooled_if_better(search: Search, sparse: BlockModel) -> tuple[BlockModel, float]:
    """Start again from the pools, beside which the strongest blocks may return.

    The better model comes with its lead over the sparse one.
    """
    if len(search.fitter.rows) > MOST_POOLED_ROWS:
        return sparse, 0.0
    dense = pooled(search.fitter, search.thresholds, sparse)
    noise = search.noise
    if dense.is_pooled:
        dense = search.regrow(dense, sparse)
    if dense.is_pooled:
        lead = advantage(search.fitter, search.thresholds, dense, sparse)
        if lead > CLEARLY_BETTER:
            return dense, lead
    search.noise = noise
    return sparse, 0.0


def _prepare(
    design: Design, order: Ints, settings: COSSOSettings, runner: Runner
) -> tuple[Search, float]:
    """The search, and a level that is taken out of the response to keep its digits."""
    formula = design.formula
    candidates, rows = (
        CandidateBlocks(formula, design.x, order),
        DiscretisedRows(design.x, runner),
    )
    whole = likelihood_of(design, settings.family, rows.columns(candidates.basis([])))
    level = 0.0
    if settings.family.is_least_squares:
        level = float((design.y - design.offset)[order[len(order) // 2]])
        y = design.y - design.offset - level
        whole = dataclasses.replace(
            whole, response=Response(y), offset=np.zeros(len(y))
        )
    keep = settings.keep
    if settings.penalty is None:
        keep = with_confounders(design, keep, candidates)
    held = {candidates.blocks_of(j)[0] for j in keep}
    thresholds = Thresholds.of(formula, keep, settings.estimator == "relaxed")
    if is_dependent(design):
        fitter = MixedFitter(candidates, rows, whole, held, Structure.of(design))
        search: Search = MixedSearch(fitter, order, thresholds)
    else:
        search = Search(Fitter(candidates, rows, whole, held), order, thresholds)
    if not is_explainable(design):
        search.blocks.clear()
    return search, level


def _state(
    design: Design,
    settings: COSSOSettings,
    search: Search,
    path: TermPath,
    size: int,
    level: float,
) -> COSSOState:
    """Of the model with the first ``size`` terms of the path."""
    fitter, candidates, largest = search.fitter, search.candidates, path.largest
    left_out, count = set(path.order[size:]), len(design.formula.terms)
    variances = {b: v for b, v in largest.variances.items() if b.term not in left_out}
    variances = {b: v / search.noise.get(b.term, 1.0) for b, v in variances.items()}
    model = fitter.fit(variances, largest, None)
    fit, plain, mixed = model.fit, largest.quadratic, None
    if isinstance(fitter, MixedFitter):
        model, fit, mixed = fitter.finished(model)
    elif not settings.family.is_least_squares:
        fit = fitter.problem(model).precise().ridge(fit.theta, fit)
    if mixed or not settings.family.is_least_squares:
        plain = largest.columns.least_squares(design.y, design.weights)
    columns = largest.columns_of(model.blocks)
    path.betas[size, columns] = fit.beta
    sizes = term_sizes(plain, candidates.basis(largest.blocks), path.betas, count)
    basis = candidates.basis(model.blocks)
    return COSSOState(
        candidates.extended(basis, fit.beta),
        fit._replace(
            intercept=fit.intercept + level,
            converged=fit.converged and fitter.converged,
        ),
        plain.totals.x_mean[columns],
        sizes[size],
        np.bincount(basis.owners, list(model.edf.values()), count).astype(float),
        settings.estimator,
        float(size),
        0.0,
        "reml",
        np.arange(len(sizes), dtype=float),
        path.scores,
        sizes,
        np.array(path.order, dtype=np.intp),
        search.too_small(model),
        path.needed
        if settings.penalty is None
        else np.where(sizes[size] > 0, -np.inf, np.inf),
        tuple(j for j in path.order[:size] if j in path.unproven),
        np.array([bool(block.pool) for block in model.blocks], dtype=bool),
        ceiling_of(design, settings.family, basis),
        mixed=mixed,
    )
