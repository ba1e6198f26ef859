"""How much evidence a term needs, as a log Bayes factor."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from ..._formula import Formula
from .models import BlockModel, Fitter

# A term that does nothing passes a log Bayes factor of t with a chance of about
# exp(-t) / 4. So with this added to the log of their number, one or more of the useless
# main effects is kept in about 7% of fits, and of the interactions in about 5%.
MAIN, INTERACTION = 1.3, 2.0
# For the shortest list, the odds needed are 20 to 1, or the number of terms if more.
LEAST_ODDS = 20


@dataclass(frozen=True)
class Thresholds:
    """Main effects and interactions are counted apart, each a kind of its own.

    As in Holm's procedure, only the terms that are still out count against the next.
    An interaction of main effects that are in is counted only among its like. A kind
    that is ``pooled`` has one threshold for all, given there.
    """

    variables: tuple[frozenset[int], ...]
    is_interaction: tuple[bool, ...]
    free: tuple[frozenset[int], frozenset[int]]
    least: float = -math.inf
    pooled: Mapping[bool, float] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, keep: Collection[int], shortest: bool) -> Thresholds:
        kinds = tuple(len(term.variables) > 1 for term in formula.terms)
        variables = tuple(frozenset(term.variables) for term in formula.terms)
        free = frozenset(range(len(kinds))) - frozenset(keep)
        interactions = frozenset(j for j in free if kinds[j])
        least = math.log(max(len(free), LEAST_ODDS)) if shortest else -math.inf
        return cls(variables, kinds, (free - interactions, interactions), least)

    def needed(self, term: int, present: Collection[int]) -> float:
        """For this term, beside the others that are ``present``."""
        kind = self.is_interaction[term]
        if term not in self.free[kind]:
            return -math.inf
        if kind in self.pooled:
            return self.pooled[kind]
        inside = len(self.free[kind].intersection(present)) - (term in present)
        out = len(self.free[kind]) - inside
        if kind:
            mains = {
                v
                for j in present
                if not self.is_interaction[j]
                for v in self.variables[j]
            }
            if self.variables[term] <= mains:
                alike = math.comb(len(mains), len(self.variables[term]))
                out = min(out, max(alike - inside, 1))
        return max((INTERACTION if kind else MAIN) + math.log(out), self.least)

    def total(self, terms: Iterable[int]) -> float:
        """The complexity penalty of a model of these terms."""
        present: set[int] = set()
        total = 0.0
        for term in sorted(terms, key=self.is_interaction.__getitem__):
            if term in self.free[self.is_interaction[term]]:
                total += self.needed(term, present)
            present.add(term)
        return total


def advantage(
    fitter: Fitter, thresholds: Thresholds, model: BlockModel, over: BlockModel
) -> float:
    """In restricted log-likelihood, less the complexity penalties."""
    ours, theirs = (thresholds.total(m.terms) for m in (model, over))
    return fitter.gain(model, over) - ours + theirs
