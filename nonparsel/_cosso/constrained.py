"""Hold a finished fit's curves to their constraints.

The fit becomes the mode of its own posterior among the curves that meet them, so the
other terms adjust. A site has too few functions to be flat where it must, and is given
a small random walk beside them.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtri

from .._families import Family, Response
from .._families.classes import Classes
from .._formula import Design
from .._formula.constraints import constrained_terms
from .._penalized import Columns, Fit, LeastSquares, WorkingModel
from .._penalized.class_rows import ClassRows
from .._penalized.cone import edf_within, projected
from .._penalized.copies import Copies
from .._penalized.covariance.dependent import Damping, DependentRows
from .._penalized.gram import Tall
from .._penalized.irls import Solver, irls
from .._penalized.likelihood import TOLERANCE
from .._runtime.arrays import Floats
from .._smooths.columns import columns_of
from .._smooths.constraints import NodeConstraint
from .._smooths.tables import Grid
from .._smooths.tensor_products import Basis, Component, tables_of
from .dependence.problems import working_model
from .problems import likelihood_of, observations_of, term_sizes
from .selection import prior
from .selection.keeping import needed_odds, path_scores
from .state import COSSOSettings, COSSOState

# The random walk's size: its expected sum of squares over the noise's variance. It is
# multiplied by this again, at most so often, while that improves AIC.
WALK_SIZE, MOST_RAISES = 10.0, 6
# The data contradict a constraint if chance would cost so much deviance this seldom.
CONTRADICTED = 0.001
# A constrained curve is saved as one column, with no variance to speak of.
HELD = 1e-30


class Held(NamedTuple):
    """A basis in which each curve that breaks its constraint has a random walk too."""

    basis: Basis
    theta: Floats
    constraints: dict[int, NodeConstraint]

    @property
    def walks(self) -> list[int]:
        """Each is the last of its term's components."""
        ends = self.basis.owners.searchsorted(list(self.constraints), "right")
        return [int(end) - 1 for end in ends]

    def nodes(self, j: int) -> Floats:
        """Term j's columns by its nodes."""
        own = np.flatnonzero(self.basis.owners == j)
        each = (self.basis.components[k] for k in own)
        return np.vstack([tables_of(c)[0].values[c.picks[0]] for c in each])

    def rows(self, terms: list[int]) -> Floats:
        """These terms' inequalities in the coefficients."""
        found = [np.empty((0, self.basis.layout.width))]
        for j in terms:
            own = self.constraints[j].margins(self.nodes(j)).T
            found.append(np.zeros((len(own), self.basis.layout.width)))
            found[-1][:, self.basis.columns_of(j)] = own
        return np.vstack(found)


def with_constraints(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[COSSOSettings, COSSOState]:
    """A curve of which its constraint leaves too little is dropped."""
    held = Held(state.basis, state.fit.theta, constraints_of(design, state.basis))
    beta = state.fit.beta.ravel()
    if all(
        own.holds(beta[state.basis.columns_of(j)] @ held.nodes(j))
        for j, own in held.constraints.items()
    ):
        return settings, state
    model = _working_model(design, settings.family, state)
    held, sums = _with_walks(design, settings.family, held, model)
    dispersion = _dispersion(design, settings, state, sums, sums.ridge(held.theta))
    held = _loosened(held, sums, dispersion)
    state, dropped = _judged(design, settings, state, held, sums)
    inside = np.flatnonzero(~np.isin(held.basis.owners, dropped))
    constraints = {j: c for j, c in held.constraints.items() if j not in dropped}
    held = Held(held.basis.take(inside), held.theta[inside], constraints)
    rows, edf = held.rows(list(constraints)), np.zeros(len(inside))

    def solve(sums: LeastSquares, _: Fit | None = None) -> Fit:
        laplace = (sums := sums.tall()).laplace(held.theta)
        fit, active = projected(sums, laplace, rows)
        edf[:] = edf_within(sums, laplace, active) if len(edf) else ()
        return fit

    settings, state = _refitted(
        design, settings, state, held, model, solve, solve(sums.restrict(inside))
    )
    spent = np.bincount(held.basis.owners, edf, len(state.edf)).astype(float)
    spent = spent.round(9)  # A curve that is held flat spends none.
    return settings, _finished(design, replace(state, edf=spent), held, dropped)


def constraints_of(design: Design, basis: Basis) -> dict[int, NodeConstraint]:
    """Those of the terms that the basis has."""
    return {
        j: NodeConstraint.of(
            variable, cast(Grid, tables_of(basis.components[k])[0].grid)
        )
        for j, variable in constrained_terms(design.formula).items()
        for k in np.flatnonzero(basis.owners == j)[:1]
    }


def _working_model(design: Design, family: Family, state: COSSOState) -> WorkingModel:
    if not family.has_classes:
        return working_model(design, family, state)
    fitted = state.basis.times(design.x, state.fit.beta)
    return ClassRows.near(observations_of(design, family), fitted, None)


def _columns(design: Design, family: Family, basis: Basis) -> Columns:
    columns = columns_of(basis, design.x)
    copies = Copies(columns, 1, (None,) * len(basis.owners))
    return cast(Columns, copies) if family.has_classes else columns


def _with_walks(
    design: Design, family: Family, held: Held, model: WorkingModel
) -> tuple[Held, Tall]:
    tables = [own.steps() for own in held.constraints.values()]
    walks = (Component((t,), np.arange(len(t.values))[None]) for t in tables)
    owners = np.append(held.basis.owners, list(held.constraints))
    places = np.argsort(owners, kind="stable")
    basis = Basis((*held.basis.components, *walks), owners).take(places)
    sums = model.sums(_columns(design, family, basis)).tall()
    theta = np.pad(held.theta, (0, len(tables)))[places]
    is_walk = places >= len(held.theta)
    theta[is_walk] = WALK_SIZE / sums.traces[is_walk]
    return Held(basis, theta, held.constraints), sums


def _dispersion(
    design: Design, settings: COSSOSettings, state: COSSOState, sums: Tall, fit: Fit
) -> float:
    if state.mixed:
        return state.mixed.dispersion
    left = max(sums.rows - 1 - state.edf.sum(), 1.0)
    limits = settings.family.dispersion_range(Response.of(design))
    return float(np.clip(sums.deviance(fit) / left, *limits) + 1e-300)


def _loosened(held: Held, sums: Tall, dispersion: float) -> Held:
    """A strong curve's small wiggles would else be undone by flattening all of it."""
    rows = held.rows(list(held.constraints))

    def criterion(theta: Floats) -> float:
        fit, active = projected(sums, laplace := sums.laplace(theta), rows)
        edf = edf_within(sums, laplace, active).sum()
        return float(sums.deviance(fit) / dispersion + 2 * edf)

    best = criterion(held.theta)
    for walk in held.walks:
        for _ in range(MOST_RAISES):
            theta = held.theta.copy()
            theta[walk] *= WALK_SIZE
            if (tried := criterion(theta)) > best - 2:
                break
            held, best = held._replace(theta=theta), tried
    return held


def _judged(
    design: Design, settings: COSSOSettings, state: COSSOState, held: Held, sums: Tall
) -> tuple[COSSOState, list[int]]:
    """With each curve's odds under its constraint, and the terms to drop.

    Its Bayes factor is at most that of the best normal prior, for what it still gains
    on the degrees of freedom that it still spends.
    """
    assert state.odds is not None
    laplace, odds = sums.laplace(held.theta), state.odds.copy()
    free = laplace.fit.beta
    gradient, contradicted, dropped = sums.xwy - sums.times(free), [], []

    def lost(fit: Fit) -> float:
        move = fit.beta - free
        return sums.squares_of(move) - 2 * float(move @ gradient)

    for j, walk in zip(held.constraints, held.walks, strict=True):
        fit, active = projected(sums, laplace, held.rows([j]))
        plain = sums.ridge(held.theta * (np.arange(len(held.theta)) != walk))
        dispersion = _dispersion(design, settings, state, sums, fit)
        cost = (lost(fit) - lost(plain)) / dispersion
        if cost > chdtri(max(state.edf[j], 1.0), CONTRADICTED):
            contradicted.append(j)
        if np.isfinite(odds[j]) and len(active):
            is_own = held.basis.owners == j
            edf = max(edf_within(sums, laplace, active)[is_own].sum(), 1.0)
            gain = lost(sums.ridge(held.theta * ~is_own)) - lost(fit)
            ratio = max(gain / dispersion / edf, 1.0)
            evidence = edf * (ratio - 1 - np.log(ratio)) / 2
            odds[j] = min(odds[j], evidence + np.log(prior.PRESENT / prior.ABSENT))
            is_weak = odds[j] < min(needed_odds(settings.estimator), state.odds[j])
            dropped += [j] * bool(is_weak and settings.penalty is None)
    return replace(state, odds=odds, contradicted=tuple(contradicted)), dropped


def _refitted(
    design: Design,
    settings: COSSOSettings,
    state: COSSOState,
    held: Held,
    model: WorkingModel,
    solve: Solver,
    fit: Fit,
) -> tuple[COSSOSettings, COSSOState]:
    """Fisher scoring from that first ``fit``, with ``solve`` for each step."""
    family, mixed = settings.family, state.mixed
    columns = _columns(design, family, held.basis)
    if isinstance(model, ClassRows):
        _, fit, cuts = model.settled(
            cast(Copies, columns), held.theta, TOLERANCE, solve
        )
        family = replace(cast(Classes, family), intercepts=tuple(cuts.tolist()))
    elif isinstance(model, DependentRows) and mixed is not None:
        irls(rule := Damping(model, columns), solve)
        fit, near = rule.fit, rule.model
        if mixed.effects:
            residuals = near.residuals(fit.intercept + columns.times(fit.beta))
            effects = near.precision.effects(residuals)[: len(mixed.effects)]
            mixed = replace(mixed, effects=tuple(effects))
    elif not family.is_least_squares:
        problem = likelihood_of(design, family, columns, state.spread)
        fit = problem.minimise(solve, problem.ridge_penalty(held.theta), fit)
    fit = fit._replace(converged=fit.converged and state.fit.converged)
    state = replace(state, fit=fit, mixed=mixed)
    return replace(settings, family=family), state


def _finished(
    design: Design, state: COSSOState, held: Held, dropped: list[int]
) -> COSSOState:
    """Each random walk gives its place to one column, which is the whole curve."""
    assert state.odds is not None
    components, layout, fit = list(held.basis.components), held.basis.layout, state.fit
    betas, theta = [fit.beta[layout[k]] for k in range(len(layout))], fit.theta.copy()
    for j, constraint in held.constraints.items():
        site, walk = np.flatnonzero(held.basis.owners == j).tolist()
        values = constraint.cleaned(fit.beta[held.basis.columns_of(j)] @ held.nodes(j))
        (table,) = tables_of(components[site])
        shape = "range" if not table.is_smooth and state.edf[j] > 0 else table.shape
        table = replace(table, shape=shape, values=values[None], variances=np.ones(1))
        components[walk] = Component((table,), np.zeros((1, 1), dtype=np.intp))
        betas[site], betas[walk], theta[walk] = 0 * betas[site], np.ones(1), HELD
    basis, beta = (
        Basis(tuple(components), held.basis.owners),
        np.concatenate([[], *betas]),
    )
    plain = columns_of(basis, design.x).least_squares(design.y, design.weights)
    (effects,) = term_sizes(plain, basis, beta[None], len(state.edf))
    stays = ~np.isin(state.order, dropped)
    path, size = state.path[np.append(True, stays)], round(state.penalty) - len(dropped)
    path[:, dropped], path[size] = 0.0, effects
    return replace(
        state,
        basis=basis,
        fit=fit._replace(beta=beta, theta=theta),
        centres=plain.totals.x_mean,
        effects=effects,
        penalty=float(size),
        penalties=state.penalties[: len(path)],
        scores=path_scores(state.odds[state.order[stays]]),
        path=path,
        order=state.order[stays],
        unproven=tuple(j for j in state.unproven if j not in dropped),
    )
