"""A fit to partitions, as a result whose rows are a sample. It lasts until they go."""

from functools import cached_property
from typing import cast

import numpy as np

from ..._base.diagnostics.redundancy import redundancy_notes
from ..._base.validation.validating import FittedResponses
from ..._inference import Draws, Plan, RowWeights
from ..._inference.resampler import run_refits
from ..._runtime.arrays import Floats
from ..._runtime.parallel import SERIAL
from ..._runtime.wording import listing
from ..inference.bootstrap import COSSOResampler
from ..results.notes import fit_notes
from ..results.results import COSSOResults
from .reference import PartitionedReference, PartitionedSource
from .survey import Sample, SampleBlocks


class SampleResampler(COSSOResampler):
    def held_out(self) -> Floats:
        """Among so many rows, leaving out one changes nothing."""
        fit = self.fitted.fit
        return fit.intercept + self.fitted.basis.times(self.design.x, fit.beta)


class PartitionedResults(COSSOResults):
    """The last pass took `null_sums` at ``null``, and the likelihood at ``scale``."""

    _design: Sample

    def __init__(
        self,
        source: PartitionedSource,
        candidates: SampleBlocks,
        null: float,
        scale: float,
    ) -> None:
        super().__init__(source.design, source.settings, source.state)
        vars(self)["_reference"] = PartitionedReference(source, candidates)
        self._deviance, self._pearson, self._llf, *sums = (
            source.last.statistics.tolist()
        )
        if self._family.is_least_squares:  # It is wanted at its own best scale.
            ratio = self._deviance / self.nobs / scale
            self._llf += self.nobs * (ratio - 1 - np.log(ratio)) / 2
        deviance, gradient, curvature = sums
        self._null = null + gradient / curvature
        self._null_deviance = deviance - gradient**2 / curvature

    @property
    def deviance(self) -> float:
        return float(self._deviance)

    @property
    def rsquared(self) -> float:
        null = self._null_deviance
        return 1 - self.deviance / null if null > 0 else np.nan

    @property
    def llf(self) -> float:
        return float(self._llf)

    @property
    def _pearson_dispersion(self) -> float:
        return float(self._pearson / (self.nobs - self._total_edf))

    @cached_property
    def _responses(self) -> FittedResponses:
        found = FittedResponses.of(self._design, self._family)
        return found._replace(constant=np.array([self._null]))

    @cached_property
    def _default_draws(self) -> Draws:
        design, settings = self._design, self._settings
        plan = Plan(self._draws_needed(), inclusion=False, is_centred=True)
        weights = RowWeights(plan, design.order())
        parts = design, settings, self._state, weights, self._reference
        resampler = SampleResampler(*parts)
        refits = run_refits(resampler, SERIAL)
        return Draws(
            resampler, refits, design, self._family, SERIAL, self._fitted_linear
        )

    def _serial_notes(self) -> list[str]:
        """A sample has no neighbours."""
        return []

    def _notes(self) -> list[str]:
        design, source = self._design, cast(PartitionedSource, self._reference.source)
        variables = design.formula.variables
        empty = [
            f"{variables[j].name} is {variables[j].levels[k]}"
            for j, own in source.noises.rare.items()
            for k in np.flatnonzero(own[:, 1] >= 2).tolist()
        ]
        note = (
            f"All rows have one outcome where {listing(empty)}, so those levels' "
            "estimates are in effect infinite. From a Dask table their intervals are "
            "far too wide: merge them with other levels."
        )
        doubts = fit_notes(design, self._settings, self._state, self._mu)
        return [*redundancy_notes(design), *doubts, *[note] * bool(empty)]
