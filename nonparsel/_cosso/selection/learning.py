"""Learn the prior: terms are built in batches, and rounds alternate with row passes."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._penalized import Blocks, Columns, WorkingModel
from ..._penalized.gram import Fit, Laplace, Tall
from ..._penalized.refit import Prior, refitted, with_white_noise
from ..._rows import subsample
from ..._runtime.arrays import Floats
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.discretised import FEW_ROWS, DiscretisedRows
from ..._smooths.tensor_products import Basis
from .known_sums import KnownSums
from .residuals import Residuals, RowResiduals
from .rounds import SETTLED, Hierarchy, run_rounds
from .shortlist import Shortlist
from .terms import Candidate, blocks_of
from .trial_noise import TrialNoise

# So many main effects are built at first, and then so many terms at a time, the most
# promising first. Batches of a kind end with the first from which few stay.
FIRST_BATCH, BATCH, FEW_STAY, MOST_BATCHES = 100, 40, 0.25, 6
# A batch costs its rows times its width squared, so past so many rows it is cut into
# so many parts. It is also cut for each function of a term, down to so many terms.
MANY_ROWS, PARTS = 10_000, 4
# A term of a batch stays in the rounds if it is expected to spend so many degrees of
# freedom. Its probability would not do: near copies share that between them.
STAYS = 0.2
# Rounds between two passes over the rows, and for a batch; and the most passes.
ROUNDS, BATCH_ROUNDS, MOST_PASSES = 6, 4, 25
# The passes end once the working model gains less than this log-likelihood, and no
# term's noise moves by more than this share.
SAME_MODEL, SAME_NOISE = 0.5, 0.25
# This gain is near enough between batches.
NEAR_MODEL = 5.0
# A pass costs the square of the columns, so no term is given more past so many in all.
MOST_COLUMNS = 2500


class Sites(NamedTuple):
    """The terms that have a site, each as one component with one variance."""

    terms: list[Candidate]
    basis: Basis
    columns: Columns
    prior: Prior


class Learner:
    """``terms`` are in the rounds, and ``sums`` has their columns under ``model``.

    ``latest`` is the working model one pass later.
    """

    def __init__(
        self,
        candidates: CandidateBlocks,
        rows: DiscretisedRows,
        model: WorkingModel,
        shared: Hierarchy,
        keep: tuple[int, ...],
    ) -> None:
        self.candidates, self.rows, self.model, self.shared = (
            candidates,
            rows,
            model,
            shared,
        )
        self.sample = np.sort(subsample(candidates.sample, FEW_ROWS))
        self.terms = [Candidate(candidates, j, True) for j in keep]
        self.shared.seen |= {term.j: term for term in self.terms}
        self.latest, self.converged, self._has_settled = model, True, False
        self._is_still, self._fewest = False, 0
        self._known = KnownSums(candidates, rows)
        self._prepared: Tall | None = None

    def learn(self, fewest: int = 0, without: Collection[int] = ()) -> None:
        """Offer every kind of term in turn. At least the ``fewest`` free ones stay."""
        terms, self._fewest = self.candidates.formula.terms, fewest
        for kind in sorted(self.shared.counts):
            waiting = [j for j, t in enumerate(terms) if t.order == kind]
            waiting = [j for j in waiting if j not in self.shared.seen]
            waiting = [j for j in waiting if j not in without]
            shortlist = Shortlist(self.candidates.plain, waiting)
            if kind == 1:
                batch = shortlist.best(FIRST_BATCH, self._residuals())
                self.terms += self._built(batch)
                self.settle(len(self.shared.counts) == 1 and not shortlist.waiting)
            parts = PARTS if self.model.count > MANY_ROWS else 1
            parts = min(parts * self.candidates.copies, BATCH // PARTS)
            for _ in range(MOST_BATCHES * parts):
                if not shortlist.waiting:
                    break
                batch = shortlist.best(BATCH // parts, self._residuals())
                staying = self._tried(self._built(batch))
                if staying:
                    for term in self.terms:
                        term.readings = min(term.readings, 1)
                    self.terms += staying
                    self.settle(False)
                if sum(t.j in batch for t in self.terms) < FEW_STAY * len(batch):
                    break
        if not self._is_still:
            self.settle()

    def settle(self, fully: bool = True) -> None:
        """Rounds, then the rows, until neither moves the other."""
        for _ in range(MOST_PASSES):
            for term in self.terms:
                term.trim()
            gap = run_rounds(self.sums(), self.terms, self.shared, ROUNDS)
            self._retire()
            sites = self.sites()
            laplace = self.posterior(sites)[1]
            noise = self._weigh_noise(sites, laplace)
            model, gain = self._refitted(sites, laplace.fit)
            for term in self.terms if gain > NEAR_MODEL else ():
                term.readings = 0  # They were of another model's errors.
            grown = self._grow()
            is_still = gain < SAME_MODEL and noise < SAME_NOISE and gap < 2 * SETTLED
            self.latest, self._is_still = model, is_still and not grown
            if not grown and (is_still if fully else gain < NEAR_MODEL):
                if not self._has_settled:
                    model = with_white_noise(model, sites.columns, sites.prior)
                self._has_settled = True
                if model is self.latest:
                    return
            self.model = model
        self.converged &= not fully

    def sums(self) -> Tall:
        sums = self._known.of(self.model, blocks_of(self.terms))
        if sums is not self._prepared:
            self._prepare(self.terms, sums)
            self._prepared = sums
        return sums

    def sites(self, terms: list[Candidate] | None = None) -> Sites:
        terms = sorted(
            [t for t in self.terms if t.rank] if terms is None else terms,
            key=lambda t: t.j,
        )
        pairs = [term.component() for term in terms]
        owners = np.array([term.j for term in terms], dtype=np.intp)
        basis = Basis(tuple(component for component, _ in pairs), owners)
        flat = np.array([term.is_flat for term in terms], dtype=bool)
        prior = Prior(
            np.array([theta for _, theta in pairs]), flat, self.shared.dispersions
        )
        return Sites(terms, basis, self.rows.columns(basis), prior)

    def posterior(self, sites: Sites) -> tuple[Tall, Laplace]:
        sums = self._mixed(sites.terms, [term.mixing for term in sites.terms])
        return sums, sums.laplace(sites.prior.theta)

    def _mixed(self, terms: list[Candidate], mixings: Sequence[Floats]) -> Tall:
        """The sums of these mixtures follow from those of the terms' columns."""
        layout = Blocks([term.layout.width for term in self.terms])
        places = {term: layout[k] for k, term in enumerate(self.terms)}
        return self.sums().mixed(
            [*zip((places[t] for t in terms), mixings, strict=True)]
        )

    def _built(self, batch: dict[int, float]) -> list[Candidate]:
        terms = [
            Candidate(self.candidates, j, False, size) for j, size in batch.items()
        ]
        self.shared.seen |= {term.j: term for term in terms}
        return terms

    def _prepare(self, terms: list[Candidate], sums: Tall) -> None:
        layout, diagonal = Blocks([t.layout.width for t in terms]), sums.gram.diagonal()
        for k, term in enumerate(terms):
            term.prepare(diagonal[layout[k]], self.shared.most_variance)

    def _tried(self, batch: list[Candidate]) -> list[Candidate]:
        """Those that stay, after a few rounds beside the others' sites as they are."""
        sites, basis = self.sites(), self.candidates.basis(blocks_of(batch))
        both = sites.basis.beside(basis)
        columns, data = self.rows.columns(both), self.model.data
        sums = self.model.extended(self.posterior(sites)[0], columns)
        sums = sums.restrict(np.roll(np.arange(len(both.owners)), len(basis.owners)))
        self._prepare(batch, sums)
        held = sites.columns.blocks.spread(sites.prior.theta)
        watch = None
        if not data.family.has_known_noise(data.response):
            watch = TrialNoise(self.model, columns, sums, batch, self.sample).read
        run_rounds(sums, batch, self.shared, BATCH_ROUNDS, held, watch)
        return _staying(batch, self._fewest - sum(term.is_free for term in self.terms))

    def _retire(self) -> None:
        few = len(self.terms) <= FIRST_BATCH
        stay = set(_staying([t for t in self.terms if t.is_free], self._fewest))
        self.terms = [
            t
            for t in self.terms
            if t in stay or not t.is_free or (few and t.order == 1)
        ]

    def _refitted(self, sites: Sites, fit: Fit) -> tuple[WorkingModel, float]:
        dispersion = self.shared.dispersion
        return refitted(self.model, sites.columns, sites.prior, dispersion, fit)

    def _residuals(self) -> Residuals:
        sites = self.sites()
        sums, laplace = self.posterior(sites)
        fit, dispersion = laplace.fit, self.shared.dispersion
        if not sites.terms:
            dispersion = np.clip(
                laplace.penalised_deviance / sums.rows, *self.shared.dispersions
            )
        return self._left_by(sites, fit, float(np.sqrt(dispersion)))

    def _left_by(self, sites: Sites, fit: Fit, noise: float) -> Residuals:
        gradient = self.model.gradient(fit.intercept + sites.columns.times(fit.beta))
        gradients = np.atleast_2d(gradient) / noise
        return RowResiduals(self.rows, self.model.weights, gradients)

    def _grow(self) -> bool:
        """The terms that fill their columns best come first."""
        terms = [term for term in self.terms if term.probability > 0.5 and term.rank]
        terms.sort(key=lambda term: -term.edf / term.layout.width)
        grown = [
            term.grow()
            for term in terms
            if sum(t.layout.width for t in self.terms) < MOST_COLUMNS or term.order == 1
        ]
        return any(grown)

    def _weigh_noise(self, sites: Sites, laplace: Laplace) -> float:
        """Each term's noise is the mean of its readings. Return the largest move."""
        if not sites.terms or sites.prior.flat.all():
            return 0.0
        ratios = self.model.noise_ratios(
            sites.columns, laplace, self.shared.dispersion, self.sample
        )
        change = 0.0
        for term, ratio in zip(sites.terms, ratios.tolist(), strict=True):
            term.readings += 1
            move = np.log(ratio / term.noise) / term.readings
            change = max(change, abs(move) * (term.edf > STAYS))
            term.noise *= np.exp(move)
        formula = self.candidates.formula
        if formula.groups or formula.random:
            self._weigh_bends(sites)
        return change

    def _weigh_bends(self, sites: Sites) -> None:
        """Groups that disagree about a slope may still agree about its bend."""
        noisy = (t for t in sites.terms if t.noise > 1 + SAME_NOISE)
        if not (bends := {t: bend for t in noisy if (bend := t.bend())}):
            return
        components, thetas, mixings = zip(*bends.values(), strict=True)
        basis = sites.basis.beside(Basis(components, np.array([t.j for t in bends])))
        mixings = (*(term.mixing for term in sites.terms), *mixings)
        sums = self._mixed([*sites.terms, *bends], mixings)
        ratios = self.model.noise_ratios(
            self.rows.columns(basis),
            sums.laplace(np.append(sites.prior.theta, thetas)),
            self.shared.dispersion,
            self.sample,
        )
        for term, ratio in zip(bends, ratios[len(sites.terms) :], strict=True):
            term.bend_noise = float(ratio)


def _staying(terms: list[Candidate], fewest: int) -> list[Candidate]:
    ranked = sorted(terms, key=lambda term: -term.odds)
    return [t for place, t in enumerate(ranked) if t.edf > STAYS or place < fewest]
