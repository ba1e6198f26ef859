"""COSSO's estimators, from a design to a fitted state.

"onestep" and "exact" are those of Lin and Zhang, in ``lin_zhang``. "auto" and "relaxed"
fit the same terms under one hierarchical prior, which is learned from the data, and
differ only in which terms they keep. They need no folds.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable

import numpy as np

from .._families import Response
from .._formula import Design
from .._penalized import (
    Columns,
    Fit,
    LeastSquares,
    Likelihood,
    Observations,
    WorkingModel,
)
from .._penalized.bounds import dispersion_range
from .._penalized.covariance import DependentRows
from .._rows import Structure, design_order, is_dependent, without_copies
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner
from .._smooths.candidates import CandidateBlocks
from .._smooths.discretised import DiscretisedRows
from .._smooths.tensor_products import Basis
from .ceiling import ceiling_of
from .dependence.problems import (
    clocks,
    dispersion_within,
    finished_fit,
    first_model,
    with_best_covariance,
    working_of,
)
from .inference.double_selection import with_confounders
from .lin_zhang.estimator import fit_by_penalty
from .many_levels import as_random, as_terms, factor_odds, many_levelled
from .problems import is_explainable, likelihood_of, term_sizes
from .selection.keeping import (
    AUTO_ODDS,
    drop_unlikely,
    keep_likeliest,
    needed_odds,
    path_scores,
    straighten,
    term_path,
)
from .selection.learning import Learner
from .selection.rounds import Hierarchy
from .state import BY_PENALTY, COSSOSettings, COSSOState, Doubt, Mixed

# Where classes separate, no variance is large enough. A term's is held to one for so
# many rows: a standard deviation of 2.5 logits at 50 rows, and no limit at many.
ROWS_A_UNIT_VARIANCE = 8


def fit_cosso(
    design: Design, settings: COSSOSettings, runner: Runner, is_pilot: bool = False
) -> COSSOState:
    """A pilot's covariance of the errors is left as the selection had it."""
    if settings.estimator in BY_PENALTY:
        working = None
        if is_dependent(design):  # They take the default's covariance of the errors.
            pilot = fit_cosso(design, settings.by_default(), runner)
            working = working_of(design, settings.family, pilot)
        return fit_by_penalty(design, settings, runner, working)
    order = design_order(design)
    if settings.family.has_dispersion:
        design, order = without_copies(design, order)
    apart = dict.fromkeys(factors := many_levelled(design, settings), 0.0)
    while True:
        learner, level = _learner(as_random(design, factors), order, settings, runner)
        learner.learn(round(settings.penalty or 0), apart)
        apart |= zip(factors, factor_odds(learner) if factors else (), strict=True)
        likely = [j for j in factors if apart[j] >= needed_odds(settings.estimator)]
        if likely == factors:
            break
        factors = likely
    odds = learner.shared.all_odds(design.formula)
    odds[list(apart)] = list(apart.values())
    doubt = choose_terms(learner, settings)
    fit, mixed = _final_fit(learner, is_dependent(design), is_pilot)
    fit = fit._replace(intercept=fit.intercept + level)
    state = state_of(design, settings, learner, odds, fit, doubt)
    state = dataclasses.replace(state, mixed=mixed)
    return as_terms(design, state, factors) if factors else state


def choose_terms(learner: Learner, settings: COSSOSettings) -> Doubt:
    """Drop terms by the estimator's rule, and return the doubt from before that."""
    doubt = _doubt(learner)
    if settings.penalty is None:
        drop_unlikely(learner, settings.estimator)
    else:
        keep_likeliest(learner, round(settings.penalty))
    straighten(learner)
    return doubt


def _doubt(learner: Learner) -> Doubt:
    each = {term.j: term.doubt(learner.shared.dispersion) for term in learner.terms}
    found = {j: own for j, own in sorted(each.items()) if own}
    components = tuple(component for component, _ in found.values())
    basis = Basis(components, np.array(list(found), dtype=np.intp))
    return Doubt(basis, np.array([theta for _, theta in found.values()]))


def _learner(
    design: Design, order: Ints, settings: COSSOSettings, runner: Runner
) -> tuple[Learner, float]:
    """With a level that is taken out of the response, to keep its digits."""
    family = settings.family
    candidates, rows = (
        CandidateBlocks(design, order),
        DiscretisedRows(design.x, runner),
    )
    null, level = likelihood_of(design, family, rows.columns(candidates.basis([]))), 0.0
    if family.is_least_squares:
        level = float((design.y - design.offset)[order[len(order) // 2]])
        y = design.y - design.offset - level
        null = dataclasses.replace(null, response=Response(y), offset=np.zeros(len(y)))
    model: WorkingModel = null.at(null.linear(null.ridge(np.empty(0))))
    dispersions = dispersion_range(family, null.response, model.deviance)
    if is_dependent(design):
        structure = Structure.of(design)
        dispersions = dispersion_within(structure, null, dispersions)
        model = first_model(model, structure, dispersions)
        # A rough curve in time is a random walk, which the errors have already.
        candidates.never_rough |= clocks(structure, design.x)
    elif family.link == "log" and not family.is_survival and design.y.min() > 0:
        # As in a GLM. Near the null model, one large response would be all the noise.
        model = null.at(np.log(design.y))
    learner = learner_of(design, settings, candidates, rows, model, dispersions)
    return learner, level


def learner_of(
    design: Design,
    settings: COSSOSettings,
    candidates: CandidateBlocks,
    rows: DiscretisedRows,
    model: WorkingModel,
    dispersions: tuple[float, float],
) -> Learner:
    keep = settings.keep
    if settings.penalty is None:
        keep = with_confounders(design, keep, candidates.plain)
    shared = hierarchy_of(design, keep, model.data, dispersions)
    return Learner(candidates, rows, model, shared, keep)


def hierarchy_of(
    design: Design,
    keep: tuple[int, ...],
    data: Observations,
    dispersions: tuple[float, float],
) -> Hierarchy:
    free = [t for j, t in enumerate(design.formula.terms) if j not in set(keep)]
    counts = Counter(term.order for term in free * is_explainable(design))
    shared = Hierarchy(counts, dispersions)
    if data.family.can_separate(data.response):
        weight = design.nobs if data.family.has_dispersion else design.weight
        shared.most_variance = weight / ROWS_A_UNIT_VARIANCE
    return shared


def _final_fit(
    learner: Learner, is_marginal: bool, is_pilot: bool = False
) -> tuple[Fit, Mixed | None]:
    model, sites = learner.latest, learner.sites()
    if isinstance(model, DependentRows):
        if not is_pilot:
            model = with_best_covariance(model, sites.columns, sites.prior, is_marginal)
        return finished_fit(model, sites.columns, sites.prior)
    fit, data = learner.posterior(sites)[1].fit, model.data
    if data.family.is_least_squares:
        return fit, None
    problem = Likelihood(
        data.response, data.weights, data.offset, data.family, sites.columns
    )
    return problem.precise().ridge(sites.prior.theta, fit), None


def state_of(
    design: Design,
    settings: COSSOSettings,
    learner: Learner,
    odds: Floats,
    fit: Fit,
    doubt: Doubt,
    plain_sums: Callable[[Columns], LeastSquares] | None = None,
) -> COSSOState:
    """``plain_sums`` are under the rows' own weights, if the design lacks some rows."""
    sites, count = learner.sites(), len(design.formula.terms)
    theta, laplace = sites.prior.theta, learner.posterior(sites)[1]
    path = term_path(learner, odds)
    size, largest = sum(not term.is_kept for term in sites.terms), path.sites
    if plain_sums is None:
        plain = largest.columns.least_squares(design.y, design.weights)
    else:
        plain = plain_sums(largest.columns)
    columns = largest.columns.blocks.take(
        np.flatnonzero(np.isin(largest.basis.owners, sites.basis.owners))
    )[1]
    path.betas[size] = 0.0
    path.betas[size, columns] = fit.beta
    sizes = term_sizes(plain, largest.basis, path.betas, count)
    edf = sites.columns.blocks.sums(1 - laplace.variances) if len(theta) else theta
    seen = learner.shared.seen
    return COSSOState(
        learner.candidates.extended(sites.basis, fit.beta),
        fit._replace(converged=fit.converged and learner.converged),
        plain.totals.x_mean[columns],
        sizes[size],
        np.bincount(sites.basis.owners, edf, count).astype(float),
        settings.estimator,
        float(size),
        0.0,
        "posterior",
        np.arange(len(sizes), dtype=float),
        path_scores(odds[path.order]),
        sizes,
        np.array(path.order, dtype=np.intp),
        tuple(term.j for term in sites.terms if term.is_cramped()),
        odds,
        tuple(t.j for t in learner.terms if t.is_kept and t.j not in settings.keep),
        tuple(
            j
            for j in path.order[:size]
            if odds[j] < AUTO_ODDS and settings.penalty is None
        ),
        ceiling=ceiling_of(design, settings.family, sites.basis),
        doubt=doubt,
        ranges=tuple((t.j, t.range) for t in sites.terms if t.is_surface),
        noise_ratios=np.array(
            [seen[j].noise if j in seen else 1.0 for j in range(count)]
        ),
    )
