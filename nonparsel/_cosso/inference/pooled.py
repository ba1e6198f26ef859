"""The reference model of a table with gaps, pooled over draws of them by Rubin's rules.

Effects are pooled, and have no flags: where the response caused the gaps, a flag would
bias them. Predictions, and the flags themselves, keep the filled table's reference.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._families import Family, Response
from ..._formula import Design
from ..._formula.gaps import gaps_in
from ..._inference.gap_draws import DRAWS, LogLikelihood, completed_fits
from ..._inference.one_sided import OneSidedRows
from ..._penalized.sandwich import Sandwich
from ..._penalized.scores import Scores
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner
from ..._smooths.gap_levels import without_gap_levels
from ..._smooths.tensor_products import Basis
from ..dependence.problems import fitted_linear
from ..problems import likelihood_weights
from ..robust import as_least_squares
from ..selection.learning import STAYS
from ..state import COSSOSettings, COSSOState
from .alone import Alone, Tester, batches
from .gap_likelihood import GapLikelihood
from .posterior import Posterior, Source
from .quantiles import quantile_source
from .reference import MANY_COLUMNS, Reference


def between(estimates: Sequence[Floats]) -> Floats:
    """R, such that R'R is what the draws of the gaps add to their mean's covariance."""
    count, deviations = len(estimates), estimates - np.mean(estimates, axis=0)
    return deviations * np.sqrt((1 + 1 / count) / (count - 1))


class Completion(NamedTuple):
    """All that it takes to fit one draw again. ``values`` are those of the gaps."""

    values: Floats
    family: Family
    state: COSSOState
    dispersion: float


class PooledPosterior(Posterior):
    """The mean and covariance are pooled. All else is that of the ``last`` draw."""

    def __init__(
        self, last: Posterior, means: list[Floats], within: Floats, filled: Source
    ) -> None:
        vars(self).update(vars(last))
        self.last, self.between = last, between(means)
        self._move_to(np.mean(means, axis=0), filled)
        own = last.sandwich
        # Row weights do not move the gaps, so its draws are all normal.
        self.sandwich = Sandwich(
            own.whitener, Scores.modelled(own.scores.meat), own.prior
        )
        self.sandwich.root = _stacked(within, self.between)

    def one_sided(self, steps: Floats, order: Ints) -> OneSidedRows | None:
        return self.last.one_sided(steps, order)

    def degrees(self, functions: Floats) -> Floats:
        """Satterthwaite's, for the sum of the variances within and between draws."""
        added, total = (
            ((functions @ root.T) ** 2).sum(axis=1)
            for root in (self.between, self.sandwich.root)
        )
        share = added / (total + 1e-300)
        within = (1 - share) ** 2 / self.last.degrees(functions)
        return 1 / (within + share**2 / (DRAWS - 1) + 1e-300)

    def _move_to(self, mean: Floats, filled: Source) -> None:
        self.centres = filled.centres(self.basis)
        self.fit = self.fit._replace(beta=mean[:-1], intercept=float(mean[-1]))


class PooledReference(Reference):
    """``filled`` is the filled table's reference, whose priors each draw shares."""

    _unpooled, _pooling, _likelihood = Reference, PooledPosterior, GapLikelihood

    def __init__(
        self, design: Design, settings: COSSOSettings, state: COSSOState, runner: Runner
    ) -> None:
        super().__init__(design, settings, state, runner)
        self.filled = self._unpooled(design, settings, state, runner)
        self._is_written = np.arange(len(design.formula.terms)) < design.formula.written

    @cached_property
    def source(self) -> Source:
        return self.filled.source

    @cached_property
    def means(self) -> Posterior:
        return self.filled.means

    @cached_property
    def effects(self) -> Posterior:
        return self._pooled[0]

    @cached_property
    def is_flat(self) -> Bools:
        return self.filled.is_flat & self._is_written

    @cached_property
    def is_inside(self) -> Bools:
        return self.filled.is_inside & self._is_written

    @cached_property
    def is_sure(self) -> Bools:
        """None, since `means` does not allow for the gaps."""
        return np.zeros(len(self._is_written), dtype=bool)

    def alone(self, terms: Iterable[int]) -> list[Alone]:
        """Each call fits every draw again, so the first takes in the main effects."""
        terms = list(terms)
        flags = [j for j in terms if not self._is_written[j]]
        self._alone |= zip(flags, self.filled.alone(flags), strict=True)
        if missing := set(terms) - set(self._alone):
            likely = self._is_main & (self._is_curve | ~self.is_flat)
            missing |= set(np.flatnonzero(likely).tolist()) - set(self._alone)
            self._alone |= self._pooled_scores(sorted(missing))
        return [self._alone[j] for j in terms]

    @cached_property
    def effects_prior(self) -> tuple[Basis, Floats, Bools]:
        basis, theta, relative = self.filled.effects_prior
        own = np.flatnonzero(self._is_written[basis.owners])
        return (
            without_gap_levels(self.design, basis.take(own)),
            theta[own],
            relative[own],
        )

    @cached_property
    def _pooled(self) -> tuple[PooledPosterior, list[Completion]]:
        last = Completion(
            np.empty(0), self.settings.family, self.source.state, self.means.dispersion
        )

        def fit(
            x: Floats, rng: np.random.Generator
        ) -> tuple[tuple[Posterior, Completion], LogLikelihood]:
            nonlocal last
            design, (_, family, state, _) = replace(self.design, x=x), last
            if family.estimates_shape:
                mean = family.mean(fitted_linear(design, state))
                family = family.with_shape_fitted(
                    Response.of(design, state.spread),
                    mean,
                    likelihood_weights(design, family),
                    state.edf.sum(),
                )
            drawn = last._replace(values=x[self._cells], family=family)
            posterior = self._posterior(drawn)
            state = self._started_at(posterior)
            last = drawn._replace(state=state, dispersion=posterior.dispersion)
            likelihood = self._likelihood(posterior, design, family, self.order, rng)
            return (posterior, drawn), likelihood

        means, draws, within = [], [], np.empty(0)
        for posterior, drawn in completed_fits(self.design, self.order, fit):
            means.append(posterior.mean)
            draws.append(drawn)
            root = posterior.sandwich.root / np.sqrt(DRAWS)
            within = _stacked(within.reshape(-1, root.shape[1]), root)
        return self._pooling(posterior, means, within, self.source), draws

    def _started_at(self, posterior: Posterior) -> COSSOState:
        """The state from which the next draw's fit starts."""
        state = posterior.source.state
        return replace(state, basis=posterior.basis, fit=posterior.fit)

    @cached_property
    def _cells(self) -> Bools:
        formula, x = self.design.formula, self.design.x
        cells = np.column_stack([gaps_in(formula, x, j) for j in range(x.shape[1])])
        cells[:, list(formula.flags)] = x[:, list(formula.flags)] > 0
        return cells

    def _posterior(self, drawn: Completion) -> Posterior:
        x = self.design.x.copy(order="F")
        x[self._cells] = drawn.values
        design, state = replace(self.design, x=x), drawn.state
        settings = replace(self.settings, family=drawn.family, keep=())
        if drawn.family.level is not None:
            source = quantile_source(design, settings, state)
        else:
            source = Source(
                *as_least_squares(design, settings, state), state, design.weights
            )
        # The learned variances are relative to a dispersion that had the gaps' noise.
        basis, theta, relative = self.effects_prior
        ratio = self.means.dispersion / drawn.dispersion if drawn.dispersion else 1.0
        return self._kind(
            source, basis, theta * np.where(relative, 1.0, ratio), relative
        )

    def _pooled_scores(self, terms: list[int]) -> dict[int, Alone]:
        kinds = (
            [j for j in terms if self._is_main[j] == main] for main in (True, False)
        )
        completed = partial(without_gap_levels, self.design)
        tested = [
            list(map(completed, batches(self.filled.candidates, own))) for own in kinds
        ]

        def scores(drawn: Completion) -> list[Alone]:
            posterior, found = self._posterior(drawn), []
            tester = None
            for of_pairs, bases in enumerate(tested):
                is_wide = bool(of_pairs) and posterior.basis.layout.width > MANY_COLUMNS
                tester = None if is_wide else tester
                for basis in bases:
                    tester = tester or self._tester_of(posterior, is_wide)
                    found += tester.scores(basis)
            return found

        pooled = {}
        for each in zip(
            *self.runner.map(scores, self._pooled[1], "Tests"), strict=True
        ):
            parts = [
                np.mean(part, axis=0)
                for part in zip(*(own[2:] for own in each), strict=True)
            ]
            added = between([own.scores for own in each])
            parts[1] += added.T @ added
            pooled[each[0].term] = Alone(*each[0][:2], *parts)
        return pooled

    def _tester_of(self, posterior: Posterior, is_wide: bool) -> Tester:
        """With too many columns, beside only the terms that spend some edf."""
        fit = posterior.fit
        used = posterior.sums.edf(fit) > STAYS if is_wide else fit.theta > 0
        return Tester.of(posterior, np.flatnonzero(used))


def _stacked(first: Floats, second: Floats) -> Floats:
    """A square root of the sum of two covariances, from theirs."""
    root = np.asarray(np.linalg.qr(np.vstack([first, second]), "r"))
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
