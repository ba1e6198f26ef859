"""The working model of a response with several classes.

Its columns are `Copies`. The intercepts are profiled out of its sums, so a `Fit` has
none. Any ``units`` are those of its sandwich.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from .._families.classes import Classes
from .._runtime.arrays import Floats, Ints
from .copies import Copies
from .gram import Fit, Laplace, LeastSquares, Tall, Totals
from .irls import MOST_HALVINGS, Solver, halfway, irls
from .scores import Noise, Scores
from .working import Observations, WorkingModel

# Where classes separate, the curvature would else be lost in rounding.
LEAST_CURVATURE = 1e-10


@dataclass(frozen=True, eq=False)
class ClassRows(WorkingModel):
    """``eta`` is rows by predictors. The ``loadings`` are as a rule the family's."""

    data: Observations
    eta: Floats
    loadings: Floats
    units: Ints | None = None

    @classmethod
    def near(
        cls, data: Observations, fitted: Floats | None, units: Ints | None
    ) -> Self:
        """At the family's intercepts, with these functions of the terms or none."""
        family = cast(Classes, data.family)
        eta = np.tile(family.intercepts, (data.rows, 1))
        eta += 0.0 if fitted is None else fitted @ family.loadings
        return cls(data, eta, family.loadings, units)

    def whole(self, columns: Copies) -> tuple[Floats, Floats, Floats]:
        """The curvature, the gradient and the scores at zero; the intercepts last."""
        gradient, curvature = self._derivatives
        sides = np.dstack([curvature, gradient, self._pulls])
        gram, cross = columns.products(self._own, self.loadings @ sides)
        later = np.vstack([cross, sides.sum(axis=0)])
        matrix = np.hstack([np.vstack([gram, cross[:, :-2].T]), later[:, :-2]])
        return matrix, later[:, -2], later[:, -1]

    def sums(self, columns: Any) -> Tall:
        (matrix, _, scores), width = self.whole(columns), columns.blocks.width
        shared = np.linalg.solve(matrix[width:, width:], matrix[width:, :width])
        gram = matrix[:width, :width] - matrix[:width, width:] @ shared
        totals = Totals(self.data.rows, 1.0, np.zeros(width), 0.0, 0.0, False)
        xwy = scores[:width] - scores[width:] @ shared
        return Tall(columns.blocks, totals, xwy, gram)

    def unit_scores(self, columns: Copies) -> Floats:
        """Units by the columns and the intercepts. With no groups a row is a unit."""
        gradient = self._less_groups(self._derivatives[0])
        units = np.arange(len(gradient)) if self.units is None else self.units
        own = [np.bincount(units, each) for each in gradient.T]
        return np.column_stack(
            [columns.by_unit(gradient @ self.loadings.T, units), *own]
        )

    def scores(self, columns: Any, fit: Fit, noise: Noise) -> Scores:
        meat = (1 - noise.share) * self.whole(columns)[0]
        if noise.share:
            each = self.unit_scores(columns)
            meat += noise.share * noise.dispersion * each.T @ each
        return Scores.modelled(meat)

    def noise_ratios(
        self, columns: Any, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        """A class's law is known."""
        return np.ones(len(columns.blocks))

    @cached_property
    def weights(self) -> Floats:
        """In the units of `gradient`."""
        whitener = self._whitener
        return np.einsum("ikl,kl->i", self._own, whitener.T @ whitener) / len(whitener)

    def gradient(self, fitted: Floats) -> Floats:
        """Functions by rows, turned so that on average they are uncorrelated."""
        return self._whitener @ self.loadings @ self._left(fitted).T

    def intercepts(self, fitted: Floats) -> Floats:
        """Those that suit these functions, near ``eta``."""
        pulls = self._pulls - self._times(fitted @ self.loadings)
        return self._level(self._less_groups(pulls))

    def settled(
        self,
        columns: Copies,
        theta: Floats,
        tolerance: float,
        solve: Solver | None = None,
    ) -> tuple[ClassRows, Fit, Floats]:
        """Newton's method, to a gain in deviance: the model, fit and intercepts."""
        rule = ClassHalving(self.independent(), columns, theta, tolerance)
        irls(rule, solve or (lambda sums, _: sums.ridge(theta)))
        return rule.model, rule.fit, rule.intercepts

    def gain(self, eta: Floats) -> float:
        """About how much log-likelihood a move to there would gain."""
        return float(np.sum((eta - self.eta) * self._times(eta - self.eta))) / 2

    def independent(self) -> ClassRows:
        return self

    def _left(self, fitted: Floats) -> Floats:
        """Each row's gradient in its predictors, at these functions."""
        eta = fitted @ self.loadings + self.intercepts(fitted)
        return self._less_groups(self._pulls - self._times(eta))

    def _less_groups(self, pulls: Floats) -> Floats:
        """What any levels of groups leave of the rows' gradients."""
        return pulls

    def _times(self, eta: Floats) -> Floats:
        return np.einsum("ikl,il->ik", self._derivatives[1], eta)

    def _level(self, pulls: Floats) -> Floats:
        return np.linalg.solve(self._level_curvature, pulls.sum(axis=0))

    @cached_property
    def _level_curvature(self) -> Floats:
        return self._derivatives[1].sum(axis=0)

    @cached_property
    def _pulls(self) -> Floats:
        """Each row's gradient where its predictors are zero."""
        return self._derivatives[0] + self._times(self.eta)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        data, weights = self.data, self.data.weights[:, None]
        family = cast(Classes, data.family)
        gradient, curvature = family.derivatives(data.response, self.eta)
        curvature = curvature + LEAST_CURVATURE * np.eye(self.eta.shape[1])
        return weights * gradient, weights[..., None] * curvature

    @cached_property
    def _own(self) -> Floats:
        """The curvature in a term's functions."""
        return self.loadings @ self._derivatives[1] @ self.loadings.T

    @cached_property
    def _whitener(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self._own.mean(axis=0)))


class ClassHalving:
    """Each step is halved until the penalised deviance falls below the last.

    The first is from the ``model`` that it is given, and must beat that of no terms.
    """

    def __init__(
        self, model: ClassRows, columns: Any, theta: Floats, tolerance: float
    ) -> None:
        self.model, self.columns, self.tolerance = model, columns, tolerance
        self.fit = Fit(0.0, np.zeros(columns.blocks.width), theta)
        data, self._is_first = model.data, True
        counts = np.bincount(data.response.values.astype(np.intp), data.weights)
        family = cast(Classes, data.family)
        self.intercepts = family.intercepts_for(counts / counts.sum())
        self._fitted = columns.times(self.fit.beta)
        self._objective = self._at(self.fit, self._fitted, self.intercepts)[1]

    def step(self, sums: LeastSquares, proposal: Fit) -> bool:
        fitted = self.columns.times(proposal.beta)
        intercepts, before = self.model.intercepts(fitted), self._objective
        for _ in range(MOST_HALVINGS):
            model, objective = self._at(proposal, fitted, intercepts)
            if objective <= before + 1e-12 * before:
                break
            proposal, fitted = halfway(self.fit, proposal), (self._fitted + fitted) / 2
            intercepts = (self.intercepts + intercepts) / 2
        self.model, self.fit, self.intercepts = model, proposal, intercepts
        self._fitted, self._objective = fitted, objective
        is_first, self._is_first = self._is_first, False
        return not is_first and before - objective <= self.tolerance

    def give_up(self) -> None:
        self.fit = self.fit._replace(converged=False)

    def _at(
        self, fit: Fit, fitted: Floats, intercepts: Floats
    ) -> tuple[ClassRows, float]:
        model = replace(self.model, eta=intercepts + fitted @ self.model.loadings)
        is_ordered = cast(Classes, model.data.family).is_ordered
        if is_ordered and (np.diff(intercepts) <= 0).any():
            return model, np.inf
        penalty = fit.beta**2 @ self.columns.blocks.spread(1 / fit.theta)
        return model, model.deviance + float(penalty)
