"""The search for terms where they compete with the covariance of the errors."""

from __future__ import annotations

import numpy as np

from ...._penalized.elimination import Elimination
from ...._rows import Serial
from ...._runtime.arrays import Ints
from ...._smooths.candidates import Block
from ..models import GROWING, BlockModel
from ..search import Search, by_term
from ..thresholds import Thresholds
from .fitter import MixedFitter, MixedModel
from .proposals import MixedProposer

# A term whose evidence is over this many times what it needs, with the covariance held,
# is not refitted to be sure; unless the errors have fewer independent parts than this.
SURE, FEW_PARTS = 10.0, 1000
# The refit may fall this far short of what the term needs, or two tests in a row would
# lose real terms. A trend need only be the better fit by a little, since a stronger
# autocorrelation explains any slow curve nearly as well.
SHORTFALL, FOR_A_TREND = 1.5, 0.3
# A variable tells the time if it moves at most steps, and this share of them one way.
CLOCK = 0.99
# White noise is added to an autoregression only on this much evidence, since with it a
# series can mimic any slow curve. These decays are tried for a start.
WHITE_NOISE, DECAYS = 2.0, (0.6, 0.85, 0.95)


class MixedSearch(Search):
    fitter: MixedFitter

    def __init__(
        self, fitter: MixedFitter, order: Ints, thresholds: Thresholds
    ) -> None:
        super().__init__(fitter, order, thresholds)
        self.proposer = MixedProposer(fitter, order)
        # A rough curve in time is a random walk, which the errors have already.
        clocks, terms = _clocks(fitter), self.candidates.formula.terms
        self._trends = {
            j for j, term in enumerate(terms) if clocks >= {*term.variables}
        }
        self.blocks = [
            block
            for block in self.blocks
            if block.shape != "rough" or clocks.isdisjoint(terms[block.term].variables)
        ]
        self._confirmed: set[tuple[int, frozenset[int]]] = set()

    def start(self) -> BlockModel:
        """Without the correlation in time, which at first would pass for any trend."""
        model = super().start()
        assert isinstance(model, MixedModel)
        covariance = model.working.covariance
        if covariance.serial is None:
            return model
        serial = self.fitter.start.covariance.serial
        return self.fitter.with_covariance(model, covariance._replace(serial=serial))

    def selected(self) -> BlockModel:
        model = super().selected()
        assert isinstance(model, MixedModel)
        serial = model.working.covariance.serial
        if serial is None or serial.latent or not self.fitter.structure.is_steady:
            return model
        noisy = self._with_white_noise(model)
        if self.fitter.gain(noisy, model) < WHITE_NOISE:
            return model
        self._confirmed.clear()
        return self.straighten(self.restore(self.prune(noisy)))

    def prune(self, model: BlockModel) -> BlockModel:
        """Also refit without each term, since the covariance may take its place."""
        model = self.fitter.fit(model.variances, model, GROWING)
        while True:
            model = super().prune(model)
            smaller = self._without_weakest(model)
            if smaller is None:
                return model
            model = smaller

    def main_effects(self, model: BlockModel) -> list[Block]:
        """No rough ones at the start, where they would fit the correlated errors."""
        assert isinstance(model, MixedModel)
        serial = model.working.covariance.serial
        is_start = serial is not None and serial == self.fitter.start.covariance.serial
        blocks = super().main_effects(model)
        return [block for block in blocks if not (is_start and block.shape == "rough")]

    def evidence(
        self,
        posterior: Elimination,
        columns: Ints,
        term: int,
        *,
        proven: float = -np.inf,
        is_pooled: bool = False,
    ) -> float:
        """Noise that the units share deflates all of it, as a design effect does."""
        found = max(posterior.evidence(columns), proven)
        return min(found, found / self.noise.get(term, 1.0))

    def weigh(self, model: BlockModel) -> None:
        self.noise = self.proposer.noise_ratios(model) | self.noise

    def _without_weakest(self, model: BlockModel) -> BlockModel | None:
        """The model without a term that turns out to lack its evidence, if one does."""
        own = by_term(block for block in model.blocks if not block.pool)
        posterior, present = model.elimination(), frozenset(own)
        needed = {j: self.thresholds.needed(j, own) for j in own}
        ratios = {
            j: posterior.evidence(model.columns_of(own[j])) / needed[j]
            for j in own
            if needed[j] > 0 and (j, present) not in self._confirmed
        }
        for j in sorted(ratios, key=ratios.__getitem__):
            if ratios[j] > SURE and self._parts(model) > FEW_PARTS:
                break
            left = {b: v for b, v in model.variances.items() if b not in own[j]}
            smaller = self.fitter.fit(left, model, GROWING)
            least = FOR_A_TREND if j in self._trends else needed[j] - SHORTFALL
            if self.fitter.gain(model, smaller) < least:
                self.proven.pop(j, None)
                return smaller
            self._confirmed.add((j, present))
        return None

    def _parts(self, model: BlockModel) -> float:
        """The fewest groups of any term, or stretches of a series that differ."""
        assert isinstance(model, MixedModel)
        counts = [float(term.count) for term in self.fitter.structure.terms]
        if (serial := model.working.covariance.serial) is not None:
            counts.append(len(model.response) * (1 - abs(serial.decay)))
        return min(counts, default=np.inf)

    def _with_white_noise(self, model: MixedModel) -> BlockModel:
        """The same terms, started smoother, as they may have taken the slow part."""
        fitter, covariance = self.fitter, model.working.covariance
        assert covariance.serial is not None
        lag_one = max(covariance.serial.decay, 0.1)
        smooth = {b._replace(level=0): v for b, v in model.variances.items()}
        trials = (
            fitter.under(
                model.working.with_covariance(
                    covariance._replace(serial=Serial(decay, lag_one / decay))
                ),
                smooth,
                GROWING,
            )
            for decay in (*DECAYS, (1 + lag_one) / 2)
            if lag_one < decay
        )
        return fitter.alternated(max(trials, key=lambda m: m.likelihood), GROWING)


def _clocks(fitter: MixedFitter) -> set[int]:
    """The variables that tell the time, whatever they are called."""
    dependence, x = fitter.structure.dependence, fitter.rows.x
    if dependence.steps is None:
        return set()
    within = np.isfinite(dependence.steps[:-1])
    moves = (np.sign(np.diff(column[dependence.order]))[within] for column in x.T)
    return {
        j
        for j, signs in enumerate(moves)
        if abs(signs.sum()) > CLOCK * np.abs(signs).sum() > CLOCK * len(signs) / 2
    }
