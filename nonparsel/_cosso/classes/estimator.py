"""From a design with classes to its fit, under the default's prior."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._families.classes import Classes, Multinomial
from ..._formula import Design
from ..._formula.constraints import constrained_terms
from ..._penalized.class_groups import beside_groups
from ..._penalized.class_rows import ClassRows
from ..._penalized.likelihood import TOLERANCE
from ..._rows import design_order
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from ..._smooths.by_class import BlocksByClass, RowsByClass, taken_apart
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tensor_products import Basis, mixed
from ...exceptions import DataError, FormulaError
from ..constrained import with_constraints
from ..estimator import choose_terms, learner_of, state_of
from ..problems import observations_of
from ..state import BY_PENALTY, COSSOSettings, COSSOState


def check_classes(design: Design, settings: COSSOSettings) -> None:
    formula, name = design.formula, f'family="{settings.family.name}"'
    if len(formula.response.levels) < 2:
        raise DataError(f"{formula.response.name} has one class in the rows used.")
    if settings.estimator in BY_PENALTY:
        raise ValueError(f'{name} needs estimator="auto" or "relaxed".')
    if constrained_terms(formula) and isinstance(settings.family, Multinomial):
        raise FormulaError(f"{name} takes no constraint: its classes have no order.")
    if formula.offsets:
        raise FormulaError(f"{name} takes no offset.")
    if formula.time or formula.random:
        asked = "time=" if formula.time else f"random effect, {formula.random[0].label}"
        raise FormulaError(f"{name} takes no {asked}. For repeated rows pass groups=.")


def fit_classes(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[COSSOSettings, COSSOState]:
    """The state's basis is plain, and its coefficients are columns by functions."""
    family, codes = cast(Classes, settings.family), design.y.astype(np.intp)
    counts = np.bincount(codes, design.weights)
    places = np.arange(len(counts))
    if isinstance(family, Multinomial):
        places = _places(design, len(counts))
        family = replace(family, places=tuple(places.tolist()))
    family = _with_intercepts(family, family.intercepts_for(counts / counts.sum()))
    settings, copies = replace(settings, family=family), len(family.loadings)
    order = design_order(replace(design, y=places[codes].astype(float)))
    plain = CandidateBlocks(design, order)
    rows = DiscretisedRows(design.x, runner)
    blocks, by_class = BlocksByClass(plain, copies), RowsByClass(rows, copies)
    model = ClassRows.near(observations_of(design, family), None, design.groups)
    model = beside_groups(model, by_class.columns(plain.basis([])), np.empty(0))
    learner = learner_of(design, settings, blocks, by_class, model, (1.0, 1.0))
    learner.learn(round(settings.penalty or 0))
    odds = learner.shared.all_odds(design.formula)
    doubt, sites = choose_terms(learner, settings), learner.sites()
    columns = by_class.columns(sites.basis)
    model = cast(ClassRows, learner.latest)
    _, fit, intercepts = model.settled(columns, sites.prior.theta, TOLERANCE)
    state = state_of(design, settings, learner, odds, fit, doubt)
    (basis, mixings), beta = taken_apart(sites.basis), columns.unmixed(fit.beta)
    if copies == 1:  # Each column then keeps its own prior, as in any other family.
        pairs = zip(basis.components, mixings, strict=True)
        each = (c if m is None else mixed(c, m[..., 0], c) for c, m in pairs)
        basis, beta = Basis(tuple(each), basis.owners), fit.beta[:, None]
    # A curve goes on beyond the data if the largest of its functions is straight.
    largest = basis.layout.spread(basis.layout.sums(beta**2, 0).argmax(axis=1))
    state = replace(
        state,
        basis=plain.extended(basis, beta[np.arange(len(beta)), largest]),
        fit=state.fit._replace(beta=beta),
        centres=rows.sums(basis.components, design.weights / design.weights.sum()),
    )
    settings = replace(settings, family=_with_intercepts(family, intercepts))
    settings, state = with_constraints(design, settings, state)
    beta = state.fit.beta.reshape(-1, copies)
    return settings, replace(state, fit=state.fit._replace(beta=beta))


def predictors(family: Classes, fitted: Floats) -> Floats:
    """From the sums of the terms' functions."""
    return np.array(family.intercepts) + fitted @ family.loadings


def _with_intercepts(family: Classes, intercepts: Floats) -> Classes:
    return replace(family, intercepts=tuple(intercepts.tolist()))


def _places(design: Design, count: int) -> Ints:
    """An order of the classes by what their rows hold, and not by their names."""
    ranks = np.argsort(design_order(replace(design, y=np.zeros(len(design.y)))))
    firsts = np.full(count, len(ranks))
    np.minimum.at(firsts, design.y.astype(np.intp), ranks)
    return np.argsort(np.argsort(firsts))
