"""The working model of a Dask table. Its sums are passes over the partitions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..._base.partitions.passes import Partitions
from ..._base.partitions.reading import Reader
from ..._families import Family, Response
from ..._formula import Design
from ..._penalized import Columns, Fit, Observations, WorkingModel
from ..._penalized.gram import Laplace, Tall
from ..._penalized.scores import Noise, Scores
from ..._penalized.unit_noise import PRIOR_UNITS, deciding_coefficients, inflation
from ..._penalized.working import IndependentRows
from ..._runtime.arrays import Floats, Ints
from ..._smooths.columns import columns_of
from ..._smooths.discretised import DiscretisedColumns, DiscretisedRows
from ..._smooths.node_sums import NodeSums
from ..._smooths.tables import Grid
from ..._smooths.tensor_products import Basis, Component, tables_of
from ..selection.residuals import RowResiduals, Work
from .survey import Sample


class Linear(NamedTuple):
    """A linear predictor, without the offset."""

    intercept: float
    basis: Basis
    beta: Floats

    def at(self, rows: DiscretisedRows) -> Floats:
        return self.intercept + rows.columns(self.basis).times(self.beta)

    def halfway(self, other: Linear) -> Linear:
        basis = self.basis.beside(other.basis)
        beta = np.append(self.beta, other.beta) / 2
        return Linear((self.intercept + other.intercept) / 2, basis, beta)


class ScoringStep(NamedTuple):
    """A step's ``gain`` in log-likelihood, and a bound on that of the next.

    ``change`` is the root mean square of the relative changes in the weights.
    """

    gain: float
    next_gain: float
    change: float


@dataclass(frozen=True, eq=False)
class PartitionLikelihood:
    """What a worker needs to make a partition's working model.

    Weights count in this ``unit``. The ``level`` is taken from the working response, to
    keep its digits. A group's level has ``shared`` times the dispersion for a variance.
    """

    reader: Reader
    family: Family
    unit: float
    level: float
    shared: float | None

    def of(self, design: Design) -> Observations:
        weights = design.weights / self.unit
        return Observations(Response(design.y), weights, design.offset, self.family)


@dataclass(frozen=True, eq=False)
class Partition:
    """The rows of one partition, ``near`` a linear predictor."""

    likelihood: PartitionLikelihood
    design: Design
    near: Linear

    @cached_property
    def rows(self) -> DiscretisedRows:
        return DiscretisedRows(self.design.x)

    @cached_property
    def model(self) -> IndependentRows:
        eta = self.near.at(self.rows) + self.design.offset
        return self.likelihood.of(self.design).at(eta)

    @property
    def linearised(self) -> tuple[Floats, Floats]:
        response, weights = self.model.linearised
        return response - self.likelihood.level, weights

    def node_sums(self, grids: list[Grid]) -> NodeSums:
        return self.rows.node_sums(grids, *self.linearised)

    def sums(self, basis: Basis) -> Floats:
        """Of (X, 1, y). Under groups they are those of generalised least squares."""
        response, weights = self.linearised
        every = [np.arange(len(weights))]
        (sums,) = columns_of(basis, self.rows).sums(response, weights, every)
        if self.likelihood.shared is None:
            return sums
        totals = self.by_group(basis, weights, response)
        return sums - totals.T * self._shrinkage @ totals

    def later_sums(self, basis: Basis, first: int) -> Floats:
        return columns_of(basis, self.rows).later_sums(*self.linearised, first)

    def gradient(self, fitted: Linear) -> Floats:
        gradient = self.model.gradient(fitted.at(self.rows))
        if self.likelihood.shared is None:
            return gradient
        levels = self._shrinkage * np.bincount(self._groups, gradient)
        return gradient - self.model.weights * levels[self._groups]

    def residuals(self, fitted: Linear, noise: float) -> RowResiduals:
        gradients = self.gradient(fitted)[None] / noise
        return RowResiduals(self.rows, self.model.weights, gradients)

    def group_meat(self, basis: Basis, fitted: Linear) -> Floats:
        scores = self.by_group(basis, self.gradient(fitted))
        return scores.T @ scores

    def by_group(self, basis: Basis, weights: Floats, *more: Floats) -> Floats:
        """Groups by the weighted sums of the columns, a constant and any ``more``."""
        found = np.zeros((self._groups.max() + 1, basis.layout.width + 1 + len(more)))
        self.rows.locate(basis.components)
        for rows, chunk in self.rows.chunks():
            used, codes = np.unique(self._groups[rows], return_inverse=True)
            sums = csr_array((weights[rows], (codes, np.arange(len(codes)))))
            lines = chunk.matrix(basis.components), np.ones(len(codes))
            found[used] += sums @ np.vstack([*lines, *(own[rows] for own in more)]).T
        return found

    @cached_property
    def _groups(self) -> Ints:
        return np.asarray(pd.factorize(self.design.groups)[0])

    @cached_property
    def _shrinkage(self) -> Floats:
        shared = cast(float, self.likelihood.shared)
        return shared / (1 + shared * np.bincount(self._groups, self.model.weights))


class PartitionedRows(WorkingModel):
    """``data`` and any array of rows are the ``sample``'s, and sums are of all rows.

    The sums at the nodes of the ``grids`` serve every additive basis, from one pass.
    """

    def __init__(
        self,
        table: Partitions,
        sample: Sample,
        likelihood: PartitionLikelihood,
        grids: list[Grid],
        near: Linear,
    ) -> None:
        self.table, self.sample, self.likelihood = table, sample, likelihood
        self.grids, self.near = grids, near
        self.sampled = Partition(likelihood, sample, near)
        self.data, self.eta = self.sampled.model.data, self.sampled.model.eta
        #: That of all rows, once a pass has been made.
        self.deviance = np.nan

    def at(self, near: Linear) -> PartitionedRows:
        return PartitionedRows(
            self.table, self.sample, self.likelihood, self.grids, near
        )

    def step_to(self, target: Linear, dispersion: float) -> ScoringStep:
        """As the sample shows it. The next step only makes up for this one's error."""
        before, sample = self.sampled.model, self.sample
        fitted = target.at(self.sampled.rows)
        with np.errstate(over="ignore", invalid="ignore"):
            after = self.data.at(fitted + sample.offset)
            weights = np.maximum(before.weights, 1e-300)
            errors = after.gradient(fitted) - before.gradient(fitted)
            each = [
                weights * (after.eta - before.eta) ** 2,
                errors**2 / weights,
                (after.weights - weights) ** 2 / weights,
                weights,
            ]
        drawn, others = np.hsplit(np.array(each), [sample.drawn])
        gain, error, change, weight = drawn.mean(axis=1) * sample.nobs + others.sum(1)
        unit = 2 * dispersion
        return ScoringStep(gain / unit, error / unit, (change / weight) ** 0.5)

    def total(self, work: Callable[[Partition], Any], label: str = "Sums") -> Any:
        """Of the values of ``work``, which can be added, over the partitions."""
        each = partial(_worked, self.likelihood, self.near, work)
        value, self.deviance = self.table.merged(each, _added, label)
        return value

    def is_tabled(self, components: Sequence[Component]) -> bool:
        """Whether sums at the nodes give those of these."""
        known, tables = {grid.key for grid in self.grids}, map(tables_of, components)
        return bool(known) and all(
            len(own) == 1 and cast(Grid, own[0].grid).key in known for own in tables
        )

    def cross_products(self, basis: Basis) -> Floats:
        if self.is_tabled(basis.components):
            return self.node_sums.sums(basis)
        return cast(Floats, self.total(partial(Partition.sums, basis=basis)))

    def sums_of(self, basis: Basis) -> Tall:
        sums = Tall.from_sums(basis.layout, self.cross_products(basis), self.count)
        mean = sums.totals.y_mean + self.likelihood.level
        return replace(sums, totals=sums.totals._replace(y_mean=mean))

    def sums(self, columns: Columns) -> Tall:
        return self.sums_of(basis_of(columns))

    def extended(self, known: Tall, columns: Columns) -> Tall:
        basis = basis_of(columns)
        if self.is_tabled(basis.components) or self.likelihood.shared is not None:
            return self.sums_of(basis)
        sums = self.total(
            partial(Partition.later_sums, basis=basis, first=known.blocks.width)
        )
        sums[:, -1] += self.likelihood.level * sums[:, -2]
        return known.extended(basis.layout, sums)

    def scores(self, columns: Columns, fit: Fit, noise: Noise) -> Scores:
        """Of the groups. Those of single rows come with the fit's statistics."""
        basis = basis_of(columns)
        fitted = Linear(fit.intercept, basis, fit.beta)
        meat = self.total(partial(Partition.group_meat, basis=basis, fitted=fitted))
        return Scores.modelled(meat)

    def noise_ratios(
        self, columns: Columns, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        if (groups := self.sample.formula.groups) is None:
            return self.sampled.model.noise_ratios(columns, laplace, dispersion, sample)
        count, noise = len(groups.levels), Noise(dispersion, 1.0, np.empty(0))
        meat, sums = self.scores(columns, laplace.fit, noise).meat, self.sums(columns)
        ratios = []
        for beta in deciding_coefficients(columns.blocks, laplace):
            line = np.append(beta, -sums.totals.x_mean @ beta)
            ratios.append(
                line @ meat @ line / (dispersion * sums.squares_of(beta) + 1e-300)
            )
        excess = np.maximum(np.array(ratios) - 1, 0.0)
        return (1 + excess * count / (count + PRIOR_UNITS)) * inflation(count - 1)

    @property
    def count(self) -> int:
        return self.sample.nobs

    @property
    def weights(self) -> Floats:
        return self.sampled.model.weights

    def gradient(self, fitted: Floats) -> Floats:
        return self.sampled.model.gradient(fitted)

    @cached_property
    def node_sums(self) -> NodeSums:
        return cast(
            NodeSums, self.total(partial(Partition.node_sums, grids=self.grids))
        )


@dataclass(frozen=True, eq=False)
class PartitionedResiduals:
    """As `Residuals`: what ``fitted`` leaves, over the ``noise``."""

    model: PartitionedRows
    fitted: Linear
    noise: float
    weight: float

    def sums(self, components: Sequence[Component]) -> Floats:
        model, (intercept, basis, beta) = self.model, self.fitted
        both = Basis(
            (*components, *basis.components),
            np.zeros(len(components) + len(basis.owners), np.intp),
        )
        if not model.is_tabled(both.components):
            return self._of(partial(RowResiduals.sums, components=components))
        sums = model.node_sums.sums(both)[: both.layout.width - len(beta)]
        taken = np.concatenate([-beta, [model.likelihood.level - intercept, 1.0]])
        return (sums[:, len(sums) :] @ taken)[None] / self.noise

    def total(self, components: Sequence[Component], work: Work) -> Floats:
        return self._of(partial(RowResiduals.total, components=components, work=work))

    def _of(self, work: Callable[[RowResiduals], Floats]) -> Floats:
        each = partial(_on_residuals, self.fitted, self.noise, work)
        return cast(Floats, self.model.total(each, "Candidates"))


def basis_of(columns: Columns) -> Basis:
    """The sample has so many rows that its columns are always held by their basis."""
    return cast(DiscretisedColumns, columns).basis


def _on_residuals(
    fitted: Linear,
    noise: float,
    work: Callable[[RowResiduals], Floats],
    part: Partition,
) -> Floats:
    return work(part.residuals(fitted, noise))


def _worked(
    likelihood: PartitionLikelihood,
    near: Linear,
    work: Callable[[Partition], Any],
    frame: pd.DataFrame,
    _: int,
) -> tuple[Any, float] | None:
    if not (design := likelihood.reader(frame)[0]).nobs:
        return None
    part = Partition(likelihood, design, near)
    with np.errstate(over="ignore", invalid="ignore"):  # A step may have overshot.
        return work(part), part.model.deviance


def _added(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first[0] + second[0], first[1] + second[1]
