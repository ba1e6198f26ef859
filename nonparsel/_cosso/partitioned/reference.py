"""The reference model of a fit to partitions, from the sums of its last passes.

Its posteriors are one Newton step from the fit, and take the fit's own residuals.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.results.statistics import log_likelihood
from ..._families import Response
from ..._penalized.bounds import FLAT
from ..._penalized.sandwich import Sandwich, row_noise
from ..._penalized.scores import Scores
from ..._penalized.unit_noise import PRIOR_UNITS, inflation
from ..._runtime.arrays import Bools, Floats
from ..._smooths.columns import columns_of
from ..._smooths.node_sums import NodeSums
from ..._smooths.tables import Grid
from ..._smooths.tensor_products import Basis, Component
from ..inference.alone import Alone, Tester, prior_scales
from ..inference.posterior import Posterior, Source
from ..inference.reference import Reference
from .survey import Sample, SampleBlocks, null_sums
from .working import Linear, Partition, PartitionedRows


class Noises(NamedTuple):
    """Gives each row its noise. A row of a rare level has few to show it.

    By factor, ``rare`` has one over each level's rows, and one over its events.
    """

    fitted: Linear
    dispersion: float
    rare: dict[int, Floats]

    def __call__(self, part: Partition) -> Floats:
        """Squared, and times the working weight."""
        weights, x = part.model.weights, part.design.x
        each = (own[x[:, j].astype(np.intp)] for j, own in self.rare.items())
        leverages, doubts = sum(each, np.zeros((len(x), 2))).T
        errors = part.gradient(self.fitted) / np.sqrt(np.maximum(weights, 1e-300))
        sizes, _ = row_noise(
            errors, leverages, self.dispersion, self.dispersion * doubts
        )
        return np.asarray(weights * sizes**2)

    def meat(self, basis: Basis, part: Partition) -> Floats:
        every = [np.arange(part.design.nobs)]
        sums = columns_of(basis, part.rows).sums(0.0 * every[0], self(part), every)
        return sums[0, :-1, :-1]


@dataclass(frozen=True, eq=False)
class Last:
    """Of the last pass: the fit's deviance, Pearson's statistic, its log-likelihood and
    `null_sums`; and any sums of the rows' noise at the nodes."""

    statistics: Floats
    noise: NodeSums | None

    def __add__(self, other: Last) -> Last:
        noise = self.noise and other.noise and self.noise + other.noise
        return Last(self.statistics + other.statistics, noise)

    @classmethod
    def of(
        cls,
        noises: Noises,
        grids: list[Grid],
        null: float,
        scale: float,
        part: Partition,
    ) -> Last:
        design, family = part.design, part.likelihood.family
        mu = family.mean(noises.fitted.at(part.rows) + design.offset)
        statistics = [
            family.deviance(Response(design.y), mu, design.weights),
            design.weights @ ((design.y - mu) ** 2 / family.variance(mu)),
            log_likelihood(design, family, mu, scale),
            *null_sums(design, family, null),
        ]
        sums = part.rows.node_sums(grids, 0 * mu, noises(part)) if grids else None
        return cls(np.array(statistics), sums)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedSource(Source):
    """``between`` is the edf of the terms that are constant within groups."""

    model: PartitionedRows
    plain: PartitionedRows
    noises: Noises
    last: Last
    between: float
    _centres: dict[Component, Floats] = field(default_factory=dict)

    def centres(self, basis: Basis) -> Floats:
        plain, known = self.plain, self._centres
        if new := tuple(own for own in basis.components if own not in known):
            wanted = Basis(new, np.zeros(len(new), np.intp))
            if plain.is_tabled(new):
                sums = plain.cross_products(wanted)[-2, :-2]
            else:
                sums = plain.total(partial(_column_sums, new))
            means = sums * plain.likelihood.unit / plain.sample.weight
            known |= {own: means[wanted.layout[k]] for k, own in enumerate(new)}
        return np.concatenate([np.empty(0), *map(known.__getitem__, basis.components)])

    def meat(self, basis: Basis, modelled: Floats) -> Floats:
        """Of the columns and a constant, given what the model alone makes of it."""
        model, groups = self.model, self.design.formula.groups
        if self.settings.cov_type != "robust":
            return modelled
        if groups is not None:
            count, fitted = len(groups.levels), self.noises.fitted
            meat = model.total(
                partial(Partition.group_meat, basis=basis, fitted=fitted)
            )
            left, share = (
                max(count - 1 - self.between, 1),
                count / (count + PRIOR_UNITS),
            )
            return (
                share * inflation(left) * count / left * meat + (1 - share) * modelled
            )
        if self.last.noise and model.is_tabled(basis.components):
            return self.last.noise.sums(basis)[:-1, :-1]
        return cast(Floats, model.total(partial(self.noises.meat, basis)))


class PartitionedPosterior(Posterior):
    source: PartitionedSource

    def __init__(
        self, source: PartitionedSource, basis: Basis, theta: Floats, relative: Bools
    ) -> None:
        self.source, self.basis, self.centres = source, basis, source.centres(basis)
        self.model, self.firth, family = source.model, None, source.settings.family
        self.sums = sums = source.model.sums_of(basis)
        traces, is_flat = (
            sums.traces if len(theta) else theta,
            relative & (theta == FLAT),
        )
        theta = theta / np.where(relative & (traces > 0), traces, 1.0)
        self.flat_precisions = np.append(basis.layout.spread(is_flat / theta), 0.0)
        self.fit = sums.ridge(theta)
        self.left = sums.rows - 1 - sums.edf(self.fit).sum()
        self.dispersion = 1.0
        if source.settings.cov_type == "robust" or family.has_dispersion:
            limits = family.dispersion_range(Response.of(source.design))
            self.dispersion = float(
                np.clip(sums.deviance(self.fit) / self.left, *limits)
            )
        means, weight = np.append(sums.totals.x_mean, 1.0), sums.totals.weight
        #: Of the columns and a constant, with nothing centred.
        self.gram = np.pad(sums.gram, (0, 1)) + weight * np.outer(means, means)
        scores = Scores.modelled(source.meat(basis, self.dispersion * self.gram))
        self.sandwich = Sandwich.of(sums, theta, scores, self.dispersion)

    def degrees(self, functions: Floats) -> Floats:
        return np.full(len(functions), np.inf)


class PartitionedTester(Tester):
    def __init__(self, posterior: PartitionedPosterior) -> None:
        self.posterior, self.dispersion = posterior, posterior.dispersion
        basis = posterior.basis
        self.scale = np.append(prior_scales(basis, posterior.fit.theta), 1.0)
        self.owners = np.append(basis.layout.spread(basis.owners), -1)
        self.prior = (self.owners >= 0).astype(float)
        self._invert(posterior.gram * np.outer(self.scale, self.scale))

    def scores(self, tested: Basis) -> list[Alone]:
        source, basis = self.posterior.source, self.posterior.basis
        both = tested.beside(basis)
        sums = source.model.cross_products(both)
        gram = sums[:-1, :-1]
        meat = source.meat(both, self.dispersion * gram)
        source.centres(tested)  # In one pass, and not in one for each term.
        return self._from_sums(
            tested, gram, sums[-1, :-1], lambda left, _: left.T @ meat @ left
        )


class PartitionedReference(Reference):
    _kind: Any = PartitionedPosterior

    def __init__(self, source: PartitionedSource, candidates: SampleBlocks) -> None:
        runner = source.model.table.runner
        super().__init__(source.design, source.settings, source.state, type(runner)())
        vars(self).update(source=source, candidates=candidates)

    @cached_property
    def _tester(self) -> Tester:
        return PartitionedTester(cast(PartitionedPosterior, self.effects))

    @cached_property
    def _pair_tester(self) -> Tester:
        return self._tester

    def _events(self) -> float | None:
        sample, events = cast(Sample, self.design), super()._events()
        return None if events is None else events * sample.nobs / len(sample.y)


def _column_sums(components: tuple[Component, ...], part: Partition) -> Floats:
    return part.rows.sums(components, part.model.weights)
