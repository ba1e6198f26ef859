"""A factor of very many levels, fitted as the random intercept that its prior makes it.

As columns it would cost the cube of its levels. The working model profiles it out of
the sums, at a cost in proportion to the rows. Afterwards it is a term like any other.
"""

from dataclasses import replace

import numpy as np

from .._families import Response
from .._formula import Design
from .._formula.spec import RandomTerm
from .._penalized.covariance import DependentRows
from .._penalized.covariance.tuning import covariance_loss
from .._penalized.refit import regression_on
from .._rows import is_dependent
from .._runtime.arrays import Floats
from .._smooths.tables import factor_table
from .._smooths.tensor_products import Basis, Component
from .problems import is_explainable
from .selection import prior
from .selection.keeping import path_scores
from .selection.learning import Learner
from .state import COSSOSettings, COSSOState, Doubt

# With about so many levels the two ways take equally long.
MANY_LEVELS = 250


def many_levelled(design: Design, settings: COSSOSettings) -> list[int]:
    """The free main effects that are fitted so."""
    is_divided = Response.of(design).is_divided  # It has no random effects.
    if is_dependent(design) or is_divided or settings.penalty is not None:
        return []
    variables = design.formula.variables
    return [
        j
        for j, term in enumerate(design.formula.terms)
        if len(term.variables) == 1
        and len(variables[term.variables[0]].levels) > MANY_LEVELS
        and j not in settings.keep
        and is_explainable(design)
    ]


def as_random(design: Design, factors: list[int]) -> Design:
    formula = design.formula
    added = (RandomTerm(formula.labels[j], formula.terms[j].variables) for j in factors)
    return replace(design, formula=replace(formula, random=(*formula.random, *added)))


def factor_odds(learner: Learner) -> Floats:
    """Each random intercept's log odds, under the main effects' learned weights."""
    model, sites = learner.latest, learner.sites()
    assert isinstance(model, DependentRows)
    regression = regression_on(model, sites.columns, sites.prior)
    roots = model.covariance.roots

    def evidence(k: int, variance: float) -> float:
        tried = (*roots[:k], np.full((1, 1), variance**0.5), *roots[k + 1 :])
        trial = model.with_covariance(model.covariance._replace(roots=tried))
        return -covariance_loss(trial.precision, regression)

    factors = np.full((len(roots), len(prior.SHAPES), len(prior.SIZES)), -np.inf)
    for k, absent in enumerate([evidence(k, 0.0) for k in range(len(roots))]):
        for t, variance in enumerate(prior.SIZES / model.weights.sum()):
            factors[k, :, t] = evidence(k, variance) - absent
            if variance > roots[k].item() ** 2:  # The likelihood only falls from here.
                break
    weights = learner.shared.weights.get(1) or prior.Weights.first()
    return weights.posterior(factors, np.ones(len(roots), dtype=bool))[0]


def as_terms(design: Design, state: COSSOState, factors: list[int]) -> COSSOState:
    """From a fit of ``as_random(design, factors)``. They come first on the path."""
    mixed, fit, doubt, odds = state.mixed, state.fit, state.doubt, state.odds
    assert mixed is not None and doubt is not None and odds is not None
    components, shares, effects = [], [], state.effects.copy()
    betas = [own.ravel() for own in mixed.effects]
    theta = np.array([root.item() ** 2 for root in mixed.covariance.roots])
    for j, beta in zip(factors, betas, strict=True):
        (v,) = design.formula.terms[j].variables
        table = factor_table(v, design.x[:, v], len(beta), centred=False)
        components.append(Component((table,), np.arange(len(beta))[None]))
        totals = np.bincount(design.x[:, v].astype(np.intp), design.weights)
        shares.append(totals / totals.sum())
        effects[j] = np.sqrt(shares[-1] @ (beta - shares[-1] @ beta) ** 2)
    # A level's shrinkage is the share of its prior variance that its estimate has.
    spent, edf = [beta @ beta for beta in betas] / theta, state.edf.copy()
    edf[factors] = mixed.edf * spent / spent.sum()

    def joined(basis: Basis) -> Basis:
        return Basis((*basis.components, *components), np.append(basis.owners, factors))

    whole, wider = joined(state.basis), joined(doubt.basis)
    places, others = (np.argsort(own.owners, kind="stable") for own in (whole, wider))
    columns, order = whole.layout.take(places)[1], np.append(factors, state.order)
    path = np.vstack([state.path[[0] * len(factors)], state.path])
    for step, j in enumerate(factors, 1):
        path[step:, j] = effects[j]
    return replace(
        state,
        basis=whole.take(places),
        fit=fit._replace(
            beta=np.concatenate([fit.beta, *betas])[columns],
            theta=np.append(fit.theta, theta)[places],
        ),
        centres=np.concatenate([state.centres, *shares])[columns],
        effects=effects,
        edf=edf,
        penalty=state.penalty + len(factors),
        penalties=np.arange(len(path), dtype=float),
        scores=path_scores(odds[order]),
        path=path,
        order=order,
        mixed=None,
        doubt=Doubt(wider.take(others), np.append(doubt.theta, theta)[others]),
    )
