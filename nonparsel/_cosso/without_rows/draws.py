"""The default draws of a fit, as they are kept without its rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..._formula import Design
from ..._formula.outline import NoRows
from ..._inference import Draws, Refits, RowWeights
from ..._inference.one_sided import OneSidedRows
from ..._inference.prediction import Predictive
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import AUTOMATIC, Runner
from ..._runtime.stored import stored
from ..classes.draws import ClassDraws, Drawn
from ..inference.dependent_bootstrap import MixedResampler
from ..inference.draws import Curves
from ..inference.functions import Functions
from ..inference.reference import Reference
from ..results.term_report import QUICK_TERMS
from ..state import COSSOSettings, COSSOState


@stored("COSSOKnownTerms")
class KnownTerms(NamedTuple):
    """What the `Reference` says of each term."""

    is_sure: Bools
    is_inside: Bools

    @classmethod
    def of(cls, reference: Reference) -> KnownTerms:
        return cls(reference.is_sure, reference.is_inside)


@stored("COSSOKnownDraws")
class KnownDraws(NamedTuple):
    """``sums`` and ``one_sided`` are those of the means and then of the effects.

    So are the draws of any ``random`` effects. Of very many ``terms``, the dropped
    interactions are left out.
    """

    weights: RowWeights
    refits: Refits
    sums: tuple[Curves, Curves]
    one_sided: tuple[OneSidedRows | None, ...]
    random: tuple[list[Floats], ...]
    terms: dict[int, Curves]
    predictive: Predictive | None

    @classmethod
    def of(cls, draws: Draws, kept: list[int], needed: list[int]) -> KnownDraws:
        resampler, terms = cast(Any, draws.resampler), draws.design.formula.terms
        functions = resampler.functions(draws.refits)
        sums = functions.means, functions.effects
        chosen = [
            j
            for j, term in enumerate(terms)
            if len(terms) <= QUICK_TERMS or term.order == 1 or j in kept
        ]
        return cls(
            RowWeights(resampler.weights.plan, np.arange(0)),
            draws.refits,
            sums,
            (functions.one_sided(False), functions.one_sided(True)),
            tuple(map(resampler.effect_draws, sums))
            if draws.design.formula.random
            else (),
            dict(zip(chosen, functions.terms(chosen), strict=True)),
            draws.predictive.thinned(needed) if draws.family.is_predictive else None,
        )

    def draws(
        self, design: Design, settings: COSSOSettings, state: COSSOState
    ) -> Draws:
        resampler = KnownResampler(design, settings, state, self)
        parts = resampler, self.refits, design, settings.family, AUTOMATIC
        found = Draws(*parts, cast(Callable[[], Floats], _no_rows))
        vars(found)["predictive"] = self.predictive
        return found


class KnownFunctions(Functions):
    def __init__(self, known: KnownDraws, labels: tuple[str, ...]) -> None:
        super().__init__(known.refits, known.sums[0].variables)
        self.known, self.labels = known, labels
        self._terms |= known.terms

    @property
    def means(self) -> Curves:
        return self.known.sums[0]

    @property
    def effects(self) -> Curves:
        return self.known.sums[1]

    def one_sided(self, of_effects: bool) -> OneSidedRows | None:
        return self.known.one_sided[of_effects]

    def _each(self, terms: list[int]) -> list[Curves]:
        raise NoRows(f"An interval for the dropped {self.labels[terms[0]]}")


class KnownResampler(MixedResampler):
    """It evaluates the draws that are known, and can make no others."""

    def __init__(
        self,
        design: Design,
        settings: COSSOSettings,
        state: COSSOState,
        known: KnownDraws,
    ) -> None:
        super().__init__(design, settings, state, known.weights, None)
        self._functions = known.refits, KnownFunctions(known, self.labels)
        self._effects |= zip(known.sums, known.random, strict=False)


@stored("COSSOKnownClassDraws")
class KnownClassDraws(NamedTuple):
    """``drawn`` is as in `ClassDraws`. Gaps bring the ``filled`` table's."""

    terms: KnownTerms
    drawn: dict[tuple[int, ...] | None, Drawn]
    filled: KnownClassDraws | None

    @classmethod
    def of(cls, draws: ClassDraws, kept: list[int]) -> KnownClassDraws:
        formula = draws.design.formula
        # A pooled model has no flags.
        own = [j for j in kept if draws.filled is None or j < formula.written]
        for terms in (None, (), *((j,) for j in own)):
            draws.drawn_with(terms)
        filled = None if draws.filled is None else cls.of(draws.filled, kept)
        return cls(KnownTerms.of(draws.reference), dict(draws.drawn), filled)


@dataclass(eq=False)
class ClassDrawsWithoutRows(ClassDraws):
    known: KnownClassDraws
    design: Design
    family: Any
    runner: Runner = AUTOMATIC

    def __post_init__(self) -> None:
        self.reference, self.drawn = cast(Any, self.known.terms), self.known.drawn

    @cached_property
    def filled(self) -> ClassDraws | None:
        return self.known.filled and replace(self, known=self.known.filled)

    def _draw(self, terms: tuple[int, ...] | None) -> Drawn:
        raise NoRows(
            f"An interval for {self.design.formula.labels[(terms or (0,))[0]]}"
        )


def _no_rows() -> None:
    raise NoRows
