"""What a COSSO fit says of being missing, beside effects that are pooled over gaps."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..._formula.gaps import flag_term
from ..._runtime.arrays import Bools, Ints
from ..._runtime.wording import listing
from ..inference.pooled import PooledReference
from .coding import Coding
from .estimates import CoefficientLaw, CoefficientRows, Estimates
from .summary import NOTABLE


class PooledEstimates(Estimates):
    """The pooled model has no flags or levels for gaps, so ``filled`` gives those."""

    _unpooled = Estimates

    def __init__(
        self, reference: PooledReference, coding: Coding, kept: list[int]
    ) -> None:
        super().__init__(reference, coding, kept)
        self.filled = self._unpooled(reference.filled, coding, kept)

    @cached_property
    def laws(self) -> tuple[CoefficientLaw, ...]:
        return *super().laws, self.filled.laws[0]._replace(holds=self._of_gaps)

    def being_missing(self) -> pd.DataFrame:
        """By variable: what a gap adds to the linear predictor, and its p-value.

        A factor's gaps are compared with its other rows, if its levels are not shrunk.
        """
        formula, x = self.reference.design.formula, self.reference.design.x
        band, rows, found = self.filled.band(0.05), self.filled._rows, {}
        for v in formula.flags.values():
            for k in np.flatnonzero(self.coding.owners == flag_term(formula, x, v)):
                found[v] = band.estimate[k], band.pvalue[k]
        for j in self.coding.terms:
            (v, *others), at = formula.terms[j].variables, self.coding.owners == j
            if formula.variables[v].has_gap_level and not others:
                counts = np.bincount(x[:, v].astype(np.intp))[:-1]
                shares = np.append(-counts[1:] / counts.sum(), 1.0)
                if self.reference.is_flat[j] and rows.is_known[at].all():
                    effect = shares @ rows.estimate[at]
                    score = abs(effect) / np.linalg.norm(shares @ rows.roots[at])
                    found[v] = effect, 2 * stdtr(rows.degrees[at][-1], -score)
        named = {formula.variables[v].name: own for v, own in found.items()}
        return pd.DataFrame.from_dict(named, "index", float, ["shift", "pvalue"])

    def gaps(self) -> tuple[pd.DataFrame | None, list[str]]:
        table = self.being_missing()
        notes = [
            "shift is what a gap adds to the linear predictor, beyond the variable's "
            "usual effect, and its p-value says whether being missing matters."
        ]
        if table["shift"].isna().all():
            table = table.drop(columns="shift")
            notes = ["A p-value under Gaps says whether being missing matters."]
        imputation = self.reference.design.formula.imputation
        if imputation and len(table) < np.count_nonzero(imputation.counts):
            notes[0] += (
                " It is blank where a variable's gaps have no one effect of their own,"
                " as when they are very few or are a factor's too."
            )
        if names := table.index[table["pvalue"] < NOTABLE].tolist():
            notes.append(
                f"Being missing matters for {listing(names)}. Predictions use that. "
                "The other coefficients and tests take a gap for a value that was not "
                'recorded. If it means "does not apply", say so: for a number x write '
                "s(x.fillna(0)) + is.na(x), and give a factor a level for it."
            )
        return table, notes

    def _jointly(self, places: Ints) -> tuple[float, float]:
        return super()._jointly(places[~self._of_gaps[places]])

    @cached_property
    def _rows(self) -> CoefficientRows:
        own, filled = super()._rows, self.filled._rows
        parts = (np.where(self._of_gaps, filled[k], own[k]) for k in range(4))
        return CoefficientRows._make([*parts, own.whitened, own.roots])

    @cached_property
    def _of_gaps(self) -> Bools:
        """The coefficients of flags, and those that name a factor's level for gaps."""
        formula, found = (
            self.coding.formula,
            self.coding.owners >= self.coding.formula.written,
        )
        for v in (v for v in formula.variables if v.has_gap_level):
            ends = [f"{lead}{v.levels[-1]}]" for lead in ("[", "[T.")]
            found |= [any(end in name for end in ends) for name in self.coding.names]
        return found
