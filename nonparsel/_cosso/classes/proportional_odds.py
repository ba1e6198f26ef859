"""The score test that a term has one effect at every cut point of an ordinal fit."""

from dataclasses import replace

import numpy as np

from ..._penalized import Blocks, Dense
from ..._penalized.class_rows import ClassRows
from ..._penalized.copies import Copies
from ..._runtime.arrays import Floats
from ..problems import observations_of
from ..results.hazards import LEAST_INFORMATION, chi_square_test
from .reference import ClassPosterior


def proportional_tests(posterior: ClassPosterior) -> Floats:
    """The statistic, degrees of freedom and p-value of each kept term, and of all.

    A line or a factor has its own columns, and a curve is tested as a whole.
    """
    design, state = posterior.source.design, posterior.source.state
    basis, x, terms = state.basis, design.x, []
    for j in state.terms.tolist():
        own = basis.take(np.flatnonzero(basis.owners == j))
        is_curve = any(component.is_smooth for component in own.components)
        terms.append((state.term(j, x) if is_curve else own.matrix(x)).T)
    xt = np.vstack([np.empty((0, len(x))), *terms])
    xt = (xt - xt.mean(axis=1, keepdims=True)) / (
        xt.std(axis=1, keepdims=True) + 1e-300
    )
    data, cuts = (
        observations_of(design, posterior.family),
        len(posterior.family.intercepts),
    )
    model = ClassRows.near(data, basis.times(x, state.fit.beta), design.groups)
    # A column's first function is common to all cut points, and the others are tested.
    model = replace(model, loadings=np.vstack([np.ones(cuts), np.eye(cuts)[1:]]))
    columns = Copies(Dense(Blocks([len(xt)]), xt), cuts, (None,))
    curvature, gradient, _ = model.whole(columns)
    meat = model.scores(columns, state.fit, posterior.noise).meat
    owners = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    owners = np.where(np.arange(cuts) > 0, owners[:, None], -1).ravel()
    owners = np.append(owners, [-1] * cuts)
    others, left = owners < 0, np.eye(len(owners))
    inverse = np.linalg.pinv(
        curvature[others][:, others], LEAST_INFORMATION, hermitian=True
    )
    left[others] -= inverse @ curvature[others]
    least = LEAST_INFORMATION * design.weights.sum()
    chosen = (
        left[:, own] for own in [*(owners == j for j in range(len(terms))), ~others]
    )
    return np.array(
        [chi_square_test(gradient @ c, c.T @ meat @ c, least) for c in chosen]
    )
