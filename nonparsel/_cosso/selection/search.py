"""Search for the blocks and terms that the evidence supports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._penalized.elimination import Elimination
from ..._runtime.arrays import Ints
from ..._smooths.candidates import SHAPES, Block
from .models import GROWING, BlockModel, Fitter
from .proposals import Proposal, Proposer
from .shortlist import Shortlist
from .thresholds import Thresholds, advantage

# Evidence is a log Bayes factor throughout. A block is tried on this much.
WORTH_A_TRY = 0.3
# A new term must also come this near to what it needs. For a main effect that is far,
# since another may hide it. With no limit, chance finds would fill a wide table's rows.
MAIN_LEEWAY, INTERACTION_LEEWAY = 3.5, 0.75
# What a rough or an enlarged block needs beside the rest of its term, since it spends
# several degrees of freedom on any ripple that it finds.
FINER_SHAPE = 3.0
# Once a rough block spends this many degrees of freedom, the table is known to have
# steps or kinks, and another needs only this much.
SURELY_ROUGH, ALSO_ROUGH = 8.0, 0.5
# What a curve's bends need beside its line. One with more degrees of freedom has it.
CURVED, SURELY_CURVED = 1.0, 3.0
# What a block needs to be tried again after it has been dropped.
SECOND_TRY = 3.0
# Pools already give every term a little, so a block of its own needs this much more.
BESIDE_POOLS = 1.0
# What the pooled interactions need together, beside the pooled main effects.
POOLED_INTERACTIONS = 3.0
# A block that spends this share of its columns is offered more.
FILLED = {"rough": 0.3}
SMOOTH_FILLED = 0.5
# One that spends this share, and can have no more, is reported.
FULL = 0.85
# A round admits at most so many new terms, or a third as many as there are already.
MOST_ROUNDS, NEW_TERMS = 30, 8
# A round is the last if no block promises this much, or if its terms fall so far short
# of what they need.
SLIGHT = 2.0
# Columns of interactions whose evidence is found exactly in a round. Those of terms in
# the model are moved up the shortlist by this much.
SHORTLIST_COLUMNS, HEAD_START = 1500, 3.0

# The blocks that may join a model.
Among = Callable[[BlockModel], Sequence[Block]]


class Search:
    def __init__(self, fitter: Fitter, order: Ints, thresholds: Thresholds) -> None:
        self.fitter, self.candidates = fitter, fitter.candidates
        self.proposer, self.thresholds = Proposer(fitter, order), thresholds
        self.blocks = [
            block
            for j in range(len(thresholds.is_interaction))
            for block in self.candidates.blocks_of(j)
        ]
        #: Evidence that was measured by a refit, where the curvature understates it.
        self.proven: dict[int, float] = {}
        #: The noise at the rows that each term rests on, over the usual.
        self.noise: dict[int, float] = {}
        self._rough = FINER_SHAPE
        self._seen: dict[Block, float] = {}
        self._tried: set[Block] = set()
        self._shortlists: list[Shortlist] = []
        # A name, since a bound method would hold every row's arrays in a cycle.
        self._last: tuple[BlockModel, str, list[Proposal]] | None = None

    def start(self) -> BlockModel:
        return self.fitter.fit(dict.fromkeys(self.fitter.held, 0.0))

    def selected(self) -> BlockModel:
        """Grow the main effects, then the interactions, and drop what is unproven."""
        model = self.grow(self.start(), self.main_effects)
        if any(self.thresholds.is_interaction):
            model = self.grow(model, self.all_terms)
        return self.straighten(self.restore(self.prune(model)))

    def evidence(
        self,
        posterior: Elimination,
        columns: Ints,
        term: int,
        *,
        proven: float = -np.inf,
        is_pooled: bool = False,
    ) -> float:
        """For a term, given its ``noise``, or as a refit has ``proven`` it."""
        noise = 1.0 if is_pooled else self.noise.get(term, 1.0)
        return max(posterior.evidence(columns, noise), proven)

    def weigh(self, model: BlockModel) -> None:
        """Find the ``noise`` of this model's new terms, if that may be far from one."""

    def grow(self, model: BlockModel, among: Among) -> BlockModel:
        """Admit each term's most promising block and refit, until little is gained."""
        for _ in range(MOST_ROUNDS):
            variances = dict(model.variances)
            room = max(NEW_TERMS, len(model.terms) // 3)
            promised, before = 0.0, model
            for block, evidence, variance in self.proposals(model, among):
                is_new = block.term not in model.terms
                if evidence > self._to_try(block, model) and (room or not is_new):
                    self._tried.add(block)
                    smaller = variances.pop(block._replace(level=block.level - 1), 0.0)
                    variances[block] = max(variance, smaller)
                    room, promised = room - is_new, max(promised, evidence)
            if not promised:
                break
            model = self.fitter.fit(variances, model, GROWING)
            if any(
                b.shape == "rough" and e > SURELY_ROUGH for b, e in model.edf.items()
            ):
                self._rough = ALSO_ROUGH
            gain = advantage(self.fitter, self.thresholds, model, before)
            if (room and promised < SLIGHT) or gain < -SLIGHT:
                break
        return model

    def prune(self, model: BlockModel) -> BlockModel:
        """Drop the weakest block or term, for as long as one lacks its evidence."""
        while len(left := self._survivors(model)) < len(model.blocks):
            model = self.fitter.fit(left, model, GROWING)
        return model

    def restore(self, model: BlockModel) -> BlockModel:
        """Take back each main effect that has its evidence after all, by a refit.

        A rival may have hidden it, or classes that it separates, which flatten the
        likelihood and so the curvature by which it was dropped.
        """
        refused: set[int] = set()
        while True:
            for proposal in self.newcomers(model, self.main_effects):
                term = proposal.block.term
                needed = self.thresholds.needed(term, model.terms)
                if term not in refused and proposal.evidence > needed:
                    break
            else:
                return model
            refused.add(term)
            variances = model.variances | {proposal.block: proposal.variance}
            larger = self.fitter.fit(variances, model)
            if (gain := self.fitter.gain(larger, model)) > needed:
                self.proven[term] = gain
                model = self.prune(larger)

    def straighten(self, model: BlockModel) -> BlockModel:
        """Make a line of each curve whose bends lack evidence beside a line."""
        variances, bends = dict(model.variances), {}
        for j, blocks in by_term(model.blocks).items():
            line = Block(j, "line")
            if (
                not self.thresholds.is_interaction[j]
                and blocks != [line]
                and not self.candidates[line].is_smooth
                and sum(model.edf[block] for block in blocks) < SURELY_CURVED
            ):
                variances[line] = sum(model.variances[block] for block in blocks)
                bends[line] = [block for block in blocks if block != line]
        if not bends:
            return self.fitter.fit(variances, model)
        both = self.fitter.fit(variances, model, None)
        posterior = both.elimination()
        for line, blocks in bends.items():
            columns = both.columns_of([b for b in blocks if b in both.variances])
            if len(columns) and posterior.evidence(columns) < CURVED:
                posterior.remove(columns)
                variances = {b: v for b, v in variances.items() if b not in blocks}
            elif line in model.variances:
                variances[line] = model.variances[line]
            else:
                del variances[line]
        return self.fitter.fit(variances, both)

    def regrow(self, dense: BlockModel, sparse: BlockModel) -> BlockModel:
        """Let the blocks of ``sparse`` that stand out from the pools join them."""
        self._tried.clear()
        dense = self.prune(self.grow(dense, lambda _: sparse.blocks))
        return self.fitter.fit(dense.variances, dense)

    def proposals(self, model: BlockModel, among: Among) -> list[Proposal]:
        """The best block of each term that is worth a close look, the best first."""
        inside = {block._replace(level=0) for block in model.blocks}
        blocks = [
            block for block in among(model) if block._replace(level=0) not in inside
        ]
        blocks += filter(None, map(self.candidates.enlarged, self.filled(model)))
        return self._best_of(model, among, blocks)

    def newcomers(self, model: BlockModel, among: Among) -> list[Proposal]:
        """The `proposals` of the terms that have no block in the model."""
        present = {block.term for block in model.blocks}
        if self._last and self._last[:2] == (model, among.__name__):
            return [p for p in self._last[2] if p.block.term not in present]
        blocks = [block for block in among(model) if block.term not in present]
        return self._best_of(model, among, blocks)

    def _best_of(
        self, model: BlockModel, among: Among, blocks: Sequence[Block]
    ) -> list[Proposal]:
        found = self.proposer.propose(
            model, blocks, lambda p: p.evidence > self._to_try(p.block, model) / 2
        )
        self._seen |= {p.block: p.evidence for p in found if not p.block.level}
        best: dict[int, Proposal] = {}
        for proposal in sorted(
            found, key=lambda p: self._to_stay(p.block) - p.evidence
        ):
            best.setdefault(proposal.block.term, proposal)
        self._last = model, among.__name__, list(best.values())
        return self._last[2]

    def main_effects(self, model: BlockModel) -> list[Block]:
        return [b for b in self.blocks if not self.thresholds.is_interaction[b.term]]

    def all_terms(self, model: BlockModel) -> list[Block]:
        return self.main_effects(model) + self._shortlisted(model)

    def runners_up(self, model: BlockModel) -> list[Block]:
        """The main effects, and the interactions that looked best when last seen."""
        best = sorted(self._seen, key=self._seen.__getitem__, reverse=True)
        out = [
            b
            for b in best
            if self.thresholds.is_interaction[b.term] and b.term not in model.terms
        ]
        return self.main_effects(model) + out[: 2 * NEW_TERMS]

    def filled(self, model: BlockModel) -> list[Block]:
        return [
            block
            for block, edf in model.edf.items()
            if not block.pool
            and self.candidates[block].is_smooth
            and edf
            > FILLED.get(block.shape, SMOOTH_FILLED) * self.candidates[block].size
        ]

    def too_small(self, model: BlockModel) -> tuple[int, ...]:
        """The terms with a block that is nearly full, and cannot be enlarged."""
        found = set()
        for block in self.filled(model):
            component = self.candidates[block]
            curves = [
                self.candidates.curves(m.variable)
                for m in component.margins
                if m.is_smooth
            ]
            if (
                model.edf[block] > FULL * component.size
                and self.candidates.enlarged(block) is None
                and any(c.distinct > component.size + 1 for c in curves)
            ):
                found.add(block.term)
        return tuple(sorted(found))

    def _to_stay(self, block: Block) -> float:
        """The evidence that a block needs beside the rest of its term."""
        if block.level:
            return FINER_SHAPE
        return self._rough if block.shape == "rough" else 0.0

    def _to_try(self, block: Block, model: BlockModel) -> float:
        needed = self._to_stay(block)
        if model.is_pooled:
            is_new = block.term not in model.terms
            needed += BESIDE_POOLS + (
                self.thresholds.needed(block.term, model.terms) if is_new else 0
            )
        elif block.term in model.terms:
            needed = max(needed, WORTH_A_TRY)
        else:
            is_pair = self.thresholds.is_interaction[block.term]
            needed = self.thresholds.needed(block.term, model.terms)
            needed -= INTERACTION_LEEWAY if is_pair else MAIN_LEEWAY
            needed = max(needed, WORTH_A_TRY)
        return max(needed, SECOND_TRY) if block in self._tried else needed

    def _shortlisted(self, model: BlockModel) -> list[Block]:
        blocks = [b for b in self.blocks if self.thresholds.is_interaction[b.term]]
        if len(blocks) <= SHORTLIST_COLUMNS // 24:
            return blocks
        if not self._shortlists:
            shapes = ([b for b in blocks if b.shape == shape] for shape in SHAPES)
            self._shortlists = [
                Shortlist(self.candidates, own) for own in shapes if own
            ]
        blocks = [block for own in self._shortlists for block in own.blocks]
        statistics = np.concatenate(
            [own.statistics(self.fitter.rows, model) for own in self._shortlists]
        )
        statistics += HEAD_START * np.array([b.term in model.terms for b in blocks])
        chosen, width, inside = [], 0, {b._replace(level=0) for b in model.blocks}
        for block in (blocks[k] for k in np.argsort(-statistics, kind="stable")):
            if width >= SHORTLIST_COLUMNS:
                break
            if block not in inside:
                chosen.append(block)
                width += self.candidates[block].size
        return chosen

    def _survivors(self, model: BlockModel) -> dict[Block, float]:
        """The blocks left by backward elimination at the model's variances."""
        self.noise = self.proposer.noise_ratios(model)
        posterior = model.elimination()
        own = by_term(block for block in model.blocks if not block.pool)
        pooled = {block for block in model.blocks if block.pool}
        pairs = sorted(b for b in pooled if self.thresholds.is_interaction[b.term])
        if pairs and posterior.evidence(model.columns_of(pairs)) < POOLED_INTERACTIONS:
            posterior.remove(model.columns_of(pairs))
            pooled -= set(pairs)
        for block in model.blocks:
            if (needed := self._to_stay(block)) and len(own[block.term]) > 1:
                columns = model.columns_of([block])
                if (
                    posterior.evidence(columns, self.noise.get(block.term, 1.0))
                    < needed
                ):
                    posterior.remove(columns)
                    own[block.term].remove(block)

        def surplus(j: int) -> float:
            columns, proven = model.columns_of(own[j]), self.proven.get(j, -np.inf)
            evidence = self.evidence(posterior, columns, j, proven=proven)
            return evidence - self.thresholds.needed(j, own)

        # Main effects are judged only once the noise is measured without bad pairs.
        count, kinds = len(own), self.thresholds.is_interaction
        for kind in (True, False):
            terms = [j for j in own if kinds[j] is kind and len(own) == count]
            for j in posterior.prune(
                terms, surplus, lambda j: model.columns_of(own[j])
            ):
                del own[j]
        every = model.variances.items()
        return {b: v for b, v in every if b in pooled or b in own.get(b.term, ())}


def by_term(blocks: Iterable[Block]) -> dict[int, list[Block]]:
    grouped: dict[int, list[Block]] = {}
    for block in blocks:
        grouped.setdefault(block.term, []).append(block)
    return grouped
