"""The reference model, from which every interval and p-value of a fit comes.

It is the default's posterior before any term is dropped, under normal priors that carry
the doubt about each term's presence, shape and size. That serves for means. A shrunk
coefficient would be biased, so for effects the lines and levels have flat priors.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._families import Response
from ..._formula import Design
from ..._penalized.bounds import FLAT
from ..._penalized.firth import at_edge
from ..._rows import design_order
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.tables import Features, Grid
from ..._smooths.tensor_products import Basis, Component, tables_of
from ..dependence.frailty import as_clustered
from ..problems import is_curve, is_explainable
from ..responses import fit_response
from ..robust import as_least_squares
from ..selection.keeping import AUTO_ODDS, STRICT_ODDS
from ..selection.learning import STAYS
from ..state import COSSOSettings, COSSOState, Doubt
from .alone import Alone, Tester, batches
from .augmented_basis import smoothest
from .posterior import Posterior, Source
from .quantiles import quantile_source

# Main effects are all made flat, the narrowest first, while they take at most this
# share of the rows, and this many columns. A curve counts as so many. Where events are
# counted, maximum likelihood is biased sooner, so it is this share of the rarer kind,
# or twice that for likely terms.
ROW_SHARE, MOST_FLAT, CURVE_COLUMNS, EVENT_SHARE = 0.8, 400, 3, 0.25
# A curve whose line is flat also gets so many smooth functions, at this size, so that
# a weak bend is allowed for however unlikely the term is.
BEND_FUNCTIONS, BEND_SIZE = 6, 5.0
# Flat priors on many levels with few events each inflate every other coefficient. So
# many levels show their own variance, and under so many events each they keep it.
FEWEST_SHRUNK, EVENTS_A_LEVEL = 30, 10
# With more columns, an interaction is tested beside only the terms that spend some edf.
MANY_COLUMNS = 200


class Reference:
    """Nothing is computed until it is asked for."""

    _kind = Posterior

    def __init__(
        self, design: Design, settings: COSSOSettings, state: COSSOState, runner: Runner
    ) -> None:
        self.design, self.settings, self.runner = design, settings, runner
        self._fitted = state
        self._alone: dict[int, Alone] = {}

    @cached_property
    def source(self) -> Source:
        """The paper's estimators, and older files, take the default's."""
        design, settings, state = self.design, self.settings, self._fitted
        if state.doubt is None:
            default = replace(settings, estimator="auto", penalty=None)
            settings, state = fit_response(design, default, self.runner)
        if settings.family.level is not None:
            return quantile_source(design, settings, state)
        if settings.cov_type == "nonrobust":
            design, state = as_clustered(design, state)
        return Source(*as_least_squares(design, settings, state), state, design.weights)

    @cached_property
    def order(self) -> Ints:
        return design_order(self.design)

    @cached_property
    def means(self) -> Posterior:
        terms = self.design.formula.terms
        if len(self.settings.keep) == len(terms) and not self._is_curve.any():
            return self.effects
        basis, theta = self._doubt
        return self._kind(self.source, basis, theta, np.zeros(len(theta), dtype=bool))

    @cached_property
    def effects(self) -> Posterior:
        return self._kind(self.source, *self.effects_prior)

    @cached_property
    def effects_prior(self) -> tuple[Basis, Floats, Bools]:
        basis, theta = self._doubt
        is_smooth = np.array([c.is_smooth for c in basis.components], dtype=bool)
        held = np.flatnonzero(is_smooth | ~self.is_flat[basis.owners])
        flat = np.flatnonzero(self.is_flat).tolist()
        added = [own for j in flat for own in self._added(j)]
        components = _sharing_grids(
            (*basis.take(held).components, *(component for _, component, _ in added))
        )
        owners = np.array([*basis.owners[held], *(j for j, _, _ in added)], np.intp)
        places = np.argsort(owners, kind="stable")
        return (
            Basis(components, owners).take(places),
            np.append(theta[held], [size for _, _, size in added])[places],
            places >= len(held),
        )

    @cached_property
    def is_flat(self) -> Bools:
        """The terms whose line or levels have a flat prior in `effects`.

        Flattening only the likelier of many unlikely terms would fit their noise.
        """
        formula, odds = self.design.formula, self.source.state.odds
        assert odds is not None
        is_main = self._is_main
        levels = [max(len(variable.levels) - 1, 1) for variable in formula.variables]
        widths = np.array(
            [np.prod([levels[v] for v in t.variables]) for t in formula.terms]
        )
        widths *= [math.prod(formula.fixed_in(t).values()) for t in formula.terms]
        spent = widths * np.where(self._is_curve, CURVE_COLUMNS, 1)
        room, flat = self._room(), np.zeros(len(odds), dtype=bool)
        most = ROW_SHARE * len(self.design.y)
        flat[list(self.settings.keep)] = True
        flat &= is_main | ~self._is_curve
        events = self._events() or np.inf
        is_thin = widths > max(FEWEST_SHRUNK, events / EVENTS_A_LEVEL)
        is_main = is_main & ~is_thin
        likely = np.flatnonzero(
            (odds >= AUTO_ODDS) & (is_main | ~self._is_curve) & ~flat & ~is_thin
        )
        likely = likely[np.argsort(widths[likely], kind="stable")]
        fits = widths @ flat + widths[likely].cumsum() <= 2 * room
        flat[likely[fits & (spent @ flat + spent[likely].cumsum() <= most)]] = True
        for width in np.unique(widths[is_main]):
            wider = flat | is_main & (widths == width)
            if widths @ wider > room or spent @ wider > min(most, MOST_FLAT):
                break
            flat = wider
        return flat

    @cached_property
    def is_sure(self) -> Bools:
        """The curves that surely matter, for which `means` speaks."""
        odds = self.source.state.odds
        assert odds is not None
        return (odds >= STRICT_ODDS) & self._is_curve & self.is_inside

    @cached_property
    def is_inside(self) -> Bools:
        """The terms that `effects` speaks for. Each of the others is added `alone`."""
        state, inside = self.source.state, self.is_flat.copy()
        assert state.odds is not None
        owners = self._doubt.basis.owners
        is_likely = (state.odds >= AUTO_ODDS) & self._is_curve
        inside[owners] |= is_likely[owners]
        return inside

    @property
    def is_cramped(self) -> bool:
        """Whether some main effect is adjusted for only as far as it is likely."""
        return is_explainable(self.design) and not self.is_flat[self._is_main].all()

    @cached_property
    def candidates(self) -> CandidateBlocks:
        return CandidateBlocks(self.design, self.order)

    def alone(self, terms: Iterable[int]) -> list[Alone]:
        """What the rows say of each term, given all of the others."""
        missing = sorted(set(terms := list(terms)) - set(self._alone))
        for is_main in (True, False):
            own = [j for j in missing if self._is_main[j] == is_main]
            if tasks := list(batches(self.candidates, own)):
                tester = self._tester if is_main else self._pair_tester
                for found in self.runner.map(tester.scores, tasks, "Tests"):
                    self._alone |= {each.term: each for each in found}
        return [self._alone[j] for j in terms]

    def widest(self) -> int:
        """A bound on the coefficients of either posterior."""
        formula = self.design.formula
        mains = [
            formula.variables[t.variables[0]] for t in formula.terms if t.order == 1
        ]
        added = (
            v.basis.df if v.basis else len(v.levels) or 2 + BEND_FUNCTIONS
            for v in mains
        )
        return 1 + self._doubt.basis.layout.width + sum(added)

    @cached_property
    def _tester(self) -> Tester:
        return Tester.of(self.effects, np.arange(len(self.effects.fit.theta)))

    @cached_property
    def _pair_tester(self) -> Tester:
        """Of very many columns, only those that matter can bias an interaction."""
        if self.effects.basis.layout.width <= MANY_COLUMNS:
            return self._tester
        means = self.means
        return Tester.of(means, np.flatnonzero(means.sums.edf(means.fit) > STAYS))

    @cached_property
    def _is_main(self) -> Bools:
        """A flag of gaps is none, and so takes no room from the user's terms."""
        terms, written = self.design.formula.terms, self.design.formula.written
        sizes = np.array([term.order for term in terms])
        return (sizes == 1) & (np.arange(len(terms)) < written)

    @property
    def _doubt(self) -> Doubt:
        assert self.source.state.doubt is not None
        return self.source.state.doubt

    @cached_property
    def _is_curve(self) -> Bools:
        count = len(self.design.formula.terms)
        return np.array([is_curve(self.design, j) for j in range(count)], dtype=bool)

    def _added(self, j: int) -> Iterator[tuple[int, Component, float]]:
        """What a flat term is given, each with its size.

        Smoothing flattens the crowded end of a skewed variable, on which an average
        slope can rest. So its curve is also free to be a logarithm.
        """
        candidates = self.candidates
        line, bend = candidates.blocks_of(j)[0], smoothest(candidates.blocks_of(j))
        if not candidates[line].is_smooth:
            yield j, candidates[line], FLAT
        if candidates[bend].is_smooth:
            yield j, candidates[bend._replace(leading=BEND_FUNCTIONS)], BEND_SIZE
        if self._is_skewed_curve(j):
            table = candidates.curves(candidates[bend].margins[0].variable).logarithm()
            yield j, Component((table,), np.zeros((1, 1), dtype=np.intp)), FLAT

    def _is_skewed_curve(self, j: int) -> bool:
        shape = smoothest(self.candidates.blocks_of(j)).shape
        return shape == "quantiles" and bool(self.is_sure[j])

    def _room(self) -> float:
        events, rows = self._events(), len(self.design.y)
        room = ROW_SHARE * rows if events is None else EVENT_SHARE * events
        return room * is_explainable(self.design)

    def _events(self) -> float | None:
        """Those of the rarer kind, where events are counted."""
        design, family = self.design, self.settings.family
        y, weights = design.y, design.weights
        events = float(np.sum(~at_edge(family, Response.of(design))))
        if family.is_probability:
            events = float(np.min([len(y), weights @ y, weights @ (1 - y)]))
        has_events = not family.has_dispersion or events < len(y)
        return events if has_events else None


def _sharing_grids(components: tuple[Component, ...]) -> tuple[Component, ...]:
    """With one grid for all that are equal, so that the rows are located once."""
    known: dict[tuple[object, ...], Grid] = {}

    def shared(grid: Grid | Features) -> Grid | Features:
        if isinstance(grid, Features):
            return grid
        return known.setdefault((*grid.key, grid.beyond), grid)

    return tuple(
        replace(c, margins=tuple(replace(t, grid=shared(t.grid)) for t in tables_of(c)))
        for c in components
    )
