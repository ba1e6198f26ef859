"""A bootstrap's draws as functions of the variables: sums of terms, and each term."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._inference import Refits, RowWeights
from ..._inference.one_sided import OneSidedRows
from .alone import Alone
from .draws import Curves, CurvesWithGaps
from .pooled import PooledReference
from .posterior import Drawn
from .reference import Reference

# Intervals allow for a curve's mean bias, and a simultaneous band needs its largest.
BAND_FACTOR = 1.1
# Default intervals take enough normal draws to be exact, up to so many.
MOST_DRAWS = 1000


class Functions(ABC):
    """``variables`` lists those of each term."""

    def __init__(self, refits: Refits, variables: list[list[int]]) -> None:
        self.refits, self.variables = refits, variables
        self._terms: dict[int, Curves] = {}

    @property
    @abstractmethod
    def means(self) -> Curves:
        """The linear predictor."""

    @property
    @abstractmethod
    def effects(self) -> Curves:
        """The same, for contrasts and slopes."""

    @abstractmethod
    def one_sided(self, of_effects: bool) -> OneSidedRows | None: ...

    @abstractmethod
    def _each(self, terms: list[int]) -> list[Curves]: ...

    def terms(self, terms: list[int]) -> list[Curves]:
        if missing := [j for j in terms if j not in self._terms]:
            self._terms |= zip(missing, self._each(missing), strict=True)
        return [self._terms[j] for j in terms]


class RefitFunctions(Functions):
    """From parameters: the intercept, the joint coefficients, and each term's own.

    The last two differ only in calibrated draws from before format version 3. Those of
    version 2 have a factor for their bands, and any one-sided rows, in their frame.
    """

    def __init__(self, refits: Refits, variables: list[list[int]]) -> None:
        super().__init__(refits, variables)
        basis, centres, *saved = refits.frame
        factor = saved[0] if saved else 1.0
        joint, own = np.split(refits.parameters[:, 1:], 2, axis=1)
        levels = refits.parameters[:, 0] + joint @ centres
        self._joint = Curves(basis, centres, levels, joint, variables, factor).used()
        self._own = Curves(basis, centres, levels, own, variables, factor)

    @property
    def means(self) -> Curves:
        return self._joint

    effects = means

    def one_sided(self, of_effects: bool) -> OneSidedRows | None:
        return next(iter(self.refits.frame[3:]), None)

    def _each(self, terms: list[int]) -> list[Curves]:
        return [self._own.term(j) for j in terms]


class ReferenceFunctions(Functions):
    """Of the reference model. With no frame, each posterior is drawn when needed."""

    def __init__(
        self,
        refits: Refits,
        variables: list[list[int]],
        reference: Reference,
        weights: RowWeights,
    ) -> None:
        super().__init__(refits, variables)
        self.reference, self.weights = reference, weights
        self._drawn = {k: Drawn(*own) for k, own in enumerate(refits.frame[:2])}

    @staticmethod
    def frame(reference: Reference, weights: RowWeights) -> tuple[Any, ...]:
        means, effects = reference.means, reference.effects
        drawn = (tuple(own.drawn(weights)) for own in (means, effects))
        return *drawn, reference.is_sure, reference.is_inside

    @cached_property
    def means(self) -> Curves:
        return self._curves(self._of(False))

    @cached_property
    def effects(self) -> Curves:
        return self._curves(self._of(True))

    def one_sided(self, of_effects: bool) -> OneSidedRows | None:
        found = self._of(of_effects).one_sided
        return found and replace(found, deviations=found.deviations[self.refits.draws])

    def _each(self, terms: list[int]) -> list[Curves]:
        reference = self.reference
        is_sure, is_inside = self.refits.frame[2:] or (
            reference.is_sure,
            reference.is_inside,
        )
        outside = self.reference.alone(j for j in terms if not is_inside[j])
        alone = {own.term: self._curves(self._alone(own)) for own in outside}
        return [
            self._with_gap_levels(
                j, alone.get(j) or (self.means if is_sure[j] else self.effects).term(j)
            )
            for j in terms
        ]

    def _with_gap_levels(self, j: int, curves: Curves) -> Curves:
        """A pooled model says nothing of a factor's level for gaps."""
        reference, variables = self.reference, self.reference.design.formula.variables
        own = (v for v in self.variables[j] if variables[v].has_gap_level)
        levels = {v: len(variables[v].levels) - 1 for v in own}
        if not levels or not isinstance(reference, PooledReference):
            return curves
        refits = replace(self.refits, frame=())
        filled = type(self)(refits, self.variables, reference.filled, self.weights)
        (in_gaps,) = filled.terms([j])
        return CurvesWithGaps(**vars(curves), in_gaps=in_gaps, gap_levels=levels)

    def _of(self, of_effects: bool) -> Drawn:
        reference, found = self.reference, self._drawn.get(of_effects)
        if found is None:
            posterior = reference.effects if of_effects else reference.means
            self._drawn[of_effects] = found = posterior.drawn(self.weights)
        return found

    def _alone(self, own: Alone) -> Drawn:
        """Its random numbers go by its label, so that column order cannot matter."""
        reference = self.reference
        mean, root = own.posterior(reference.effects.dispersion)
        names = sorted(reference.design.formula.labels[own.term].split(":"))
        normals = self.weights.normals(len(mean), zlib.crc32(str(names).encode()))
        centres = reference.source.centres(own.basis)
        return Drawn(own.basis, centres, np.zeros(len(normals)), mean + normals @ root)

    def _curves(self, drawn: Drawn) -> Curves:
        rows = self.refits.draws
        parts = drawn.centres, drawn.levels[rows], drawn.betas[rows]
        return Curves(drawn.basis, *parts, self.variables, BAND_FACTOR)
