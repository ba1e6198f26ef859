"""The reference model of a fit with classes: its posteriors, and its score tests."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._core.ridge import solve_ridge
from ..._families.classes import Classes
from ..._penalized.bounds import FLAT
from ..._penalized.class_groups import beside_groups
from ..._penalized.class_rows import ClassRows
from ..._penalized.likelihood import TOLERANCE
from ..._penalized.sandwich import Sandwich
from ..._penalized.scores import Noise
from ..._penalized.unit_noise import PRIOR_UNITS, inflation
from ..._runtime.arrays import Bools, Floats
from ..._smooths.by_class import BlocksByClass, RowsByClass, taken_apart
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.tensor_products import Basis
from ..inference.alone import Alone, Tester, prior_scales
from ..inference.posterior import UNBOUNDED, Source
from ..inference.reference import Reference
from ..problems import is_curve, observations_of

# A line or factor that separates classes has no finite estimate. Its flat prior then
# gives way to one of this standard deviation in log odds (Gelman et al., 2008).
WEAK_PRIOR = 2.5


class ClassPosterior:
    """As `Posterior`, with a basis by class and the intercepts last."""

    def __init__(
        self, source: Source, basis: Basis, theta: Floats, relative: Bools
    ) -> None:
        design, state = source.design, source.state
        self.firth, self.dispersion, self.left = None, 1.0, np.inf
        self.source, self.basis, self.plain = source, basis, taken_apart(basis)[0]
        self.family = family = cast(Classes, source.settings.family)
        self.rows = RowsByClass(source.rows, len(family.loadings))
        self.columns, self.centres = (
            self.rows.columns(basis),
            source.centres(self.plain),
        )
        fitted = state.basis.times(design.x, state.fit.beta)
        start = ClassRows.near(observations_of(design, family), fitted, design.groups)
        spread = self.columns.least_squares(design.y, design.weights)
        kept = source.settings.keep
        is_flat = np.isin(basis.owners, [j for j in kept if not is_curve(design, j)])
        is_flat |= relative & (theta == FLAT)
        if relative.any():
            traces = start.sums(self.columns).traces
            theta = theta / np.where(relative & (traces > 0), traces, 1.0)
        self._settle(start, theta)
        # The mean over the rows of each part's variance, and of the whole's.
        whitener = self.whitener[:, : basis.layout.width]
        shares = whitener.T @ whitener * spread.gram / spread.totals.weight
        self.separated = np.zeros(len(theta), dtype=bool)
        if shares.sum() > UNBOUNDED:
            own = basis.layout.sums(basis.layout.sums(shares), axis=0).diagonal()
            self.separated = is_flat & (own > UNBOUNDED)
            self._settle(start, np.where(self.separated, WEAK_PRIOR**2, theta))
        is_flat = basis.layout.spread(is_flat & ~self.separated)
        self.flat_precisions = (
            np.pad(is_flat, (0, len(family.intercepts))) / self._prior
        )
        scores = self.model.scores(self.columns, self.fit, self.noise)
        self.sandwich = Sandwich(self.whitener, scores, 1 / self._prior)

    def degrees(self, functions: Floats) -> Floats:
        return np.full(len(functions), np.inf)

    @cached_property
    def noise(self) -> Noise:
        """A class's law is known, so the sandwich is for groups and sampling weights.

        Its variance is raised for what the terms take of the groups' scores, and for
        being estimated, as that of Student's t is.
        """
        design, noise = self.source.design, Noise(1.0, 0.0, np.empty(0))
        is_sampled = design.weight_type == "sampling"
        is_robust = self.source.settings.cov_type == "robust"
        if not is_robust or (design.groups is None and not is_sampled):
            return noise
        units, count = design.groups, len(design.y)
        spent = 1 - (self.whitener**2).sum(axis=0) / self._prior
        spent = spent[: self.basis.layout.width] / self.columns.count
        if units is not None:
            count, first = int(units.max()) + 1, np.unique(units, return_index=True)[1]
            varies = np.ptp(design.x - design.x[first[units]], axis=0) > 0
            terms = (design.formula.terms[j] for j in self.basis.owners)
            is_between = np.array(
                [not varies[[*t.variables]].any() for t in terms], bool
            )
            spent = spent[self.basis.layout.spread(is_between)]
        left = max(count - 1 - spent.sum(), 1.0)
        share = count / (count + PRIOR_UNITS) / (1 + self.separated.any())
        return Noise(inflation(left) * count / left, share, np.empty(0))

    def _settle(self, start: ClassRows, theta: Floats) -> None:
        self.model, self.fit, intercepts = start.settled(self.columns, theta, TOLERANCE)
        self.mean = np.append(self.fit.beta, intercepts)
        curvature, width = self.model.whole(self.columns)[0], len(self.fit.beta)
        flat = FLAT / curvature.diagonal()[width:]
        self._prior = np.append(self.basis.layout.spread(theta), flat)
        scale = np.sqrt(self._prior)
        self.whitener = solve_ridge(curvature, scale, scale, True)[2] * scale


class ClassTester(Tester):
    """The scores of `Tester`, worked out from the working model's sums."""

    def __init__(self, posterior: ClassPosterior) -> None:
        self.posterior, basis = posterior, posterior.basis
        count, self.dispersion = len(posterior.family.intercepts), 1.0
        self.scale = np.append(prior_scales(basis, posterior.fit.theta), np.ones(count))
        self.owners = np.append(basis.layout.spread(basis.owners), [-1] * count)
        self.prior = (self.owners >= 0).astype(float)
        self.rows = beside_groups(
            posterior.model, posterior.columns, posterior.fit.theta
        )
        curvature = self.rows.whole(posterior.columns)[0]
        self._invert(curvature * np.outer(self.scale, self.scale))

    def scores(self, tested: Basis) -> list[Alone]:
        posterior = self.posterior
        both = tested.beside(posterior.basis)
        columns, noise = posterior.rows.columns(both), posterior.noise
        curvature, _, scores = self.rows.whole(columns)
        each = self.rows.unit_scores(columns) if noise.share else None

        def covariance(left: Floats, _: int) -> Floats:
            found = left.T @ curvature @ left
            if each is None:
                return found
            # It is enlarged for each column about which the units disagree.
            squares = ((each @ left) ** 2).sum(axis=0) * noise.dispersion
            sizes = np.sqrt(np.fmax(squares / (found.diagonal() + 1e-300), 1))
            return found * np.outer(sizes, sizes)

        return self._from_sums(tested, curvature, scores, covariance)


class ClassReference(Reference):
    _kind: Any = ClassPosterior

    @cached_property
    def source(self) -> Source:
        return Source(self.design, self.settings, self._fitted, self.design.weights)

    @cached_property
    def candidates(self) -> CandidateBlocks:
        plain = CandidateBlocks(self.design, self.order)
        return BlocksByClass(plain, len(cast(Classes, self.settings.family).loadings))

    def with_terms(self, terms: list[int]) -> ClassReference:
        """One whose `effects` speak for these terms too."""
        if self.is_inside[terms].all():
            return self
        settings = replace(self.settings, keep=(*self.settings.keep, *terms))
        wider = type(self)(self.design, settings, self._fitted, self.runner)
        wider.unpooled.is_flat[terms] = True
        return wider

    @property
    def unpooled(self) -> ClassReference:
        """The one that speaks of being missing."""
        return self

    @cached_property
    def _tester(self) -> Tester:
        return ClassTester(cast(ClassPosterior, self.effects))

    @cached_property
    def _pair_tester(self) -> Tester:
        return self._tester

    def _is_skewed_curve(self, j: int) -> bool:
        return False

    def _events(self) -> float:
        """The events of a function are the rows outside the commonest class."""
        design = self.design
        counts = np.bincount(design.y.astype(np.intp), design.weights)
        events = min(counts.sum() - counts.max(), len(design.y))
        return float(events / self.candidates.copies)
