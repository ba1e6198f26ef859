"""The coefficients of lines and factors, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from ..._inference import Draws, PointDraws, Refits
from ..._inference.intervals import calibrated_band
from ..._reporting.digits import to_error
from ..._reporting.forest import draw_forest
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing
from ..inference.bootstrap import COSSOResampler
from .coding import Coding
from .part import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Unless terms are named, a forest plot has so many rows: those of the largest terms.
MOST_PLOTTED = 60
# Dropped confounders are mentioned if they move an estimate by this much of its error.
NOTABLE_SHIFT = 0.25


class Coefficients(Part):
    def params(self) -> pd.Series:
        state, coding = self.state, self.coding
        (values,) = coding.coefficients(
            state.basis,
            state.centres,
            np.array([state.fit.intercept]),
            state.fit.beta[None],
        )
        return pd.Series(values + 0.0, coding.names, name="params")

    def table(self, draws: Draws, alpha: float, exponentiate: bool) -> pd.DataFrame:
        params = self.params()
        spread = PointDraws(params.to_numpy(), self._drawn(draws))
        band = calibrated_band(spread, alpha, draws.one_sided)[0]
        estimate, lower, upper, se = band
        if exponentiate:
            with np.errstate(over="ignore"):
                estimate, lower, upper = np.exp([estimate, lower, upper])
            se = se * estimate
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, params.index)

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.design.formula)

    def _drawn(self, draws: Draws) -> Floats:
        if draws not in self._known:
            self._known[draws] = self._at_each(draws.refits)
        return self._known[draws]

    @cached_property
    def _known(self) -> dict[Draws, Floats]:
        return {}

    def _at_each(self, refits: Refits) -> Floats:
        coding = self.coding
        (basis, centres), levels = refits.frame[:2], refits.parameters[:, 0]
        joint, own = np.split(refits.parameters[:, 1:], 2, axis=1)
        with single_threaded_blas():
            draws = coding.coefficients(basis, centres, levels, joint)
            draws += coding.coefficients(
                basis, centres, levels, own - joint, alone=True
            )
        # Among very many dropped interactions, each is drawn in only a few directions.
        owners = basis.layout.spread(basis.owners)
        drawn, wanted = (
            np.bincount(own + 1, minlength=len(self.labels) + 1)[coding.owners + 1]
            for own in (owners, coding.owners)
        )
        draws[:, (drawn < wanted) & ~self.is_kept] = np.nan
        return draws

    @property
    def is_kept(self) -> Bools:
        """A dropped term has a coefficient if an interaction with it was kept."""
        kept = np.isin(self.coding.owners, [-1, *self.kept])
        return kept | (self.params().to_numpy() != 0)

    def confounder_note(self, draws: Draws) -> str:
        resampler = cast(COSSOResampler, draws.resampler)
        assert resampler.calibration is not None
        tied = resampler.state.basis.owners[resampler.calibration.confounders]
        missed = self.labels[np.setdiff1d(tied, self.kept)]
        params = self.params()
        centre, error = PointDraws(params.to_numpy(), self._drawn(draws)).moments()
        moved = np.abs(centre - params.to_numpy()) > NOTABLE_SHIFT * error
        moved &= np.isin(self.coding.owners, self.settings.keep)
        if not len(missed) or not moved.any():
            return ""
        values, errors = centre[moved], error[moved]
        if self.settings.family.ratio_name:
            values, errors = np.exp(values), np.exp(values) * errors
        pairs = zip(params.index[moved], map(to_error, values, errors), strict=True)
        return (
            f"Dropped, but tied to a term in keep: {listing(missed)}. The intervals "
            "adjust for that and the estimates do not. Adjusted, they would be about "
            f"{listing(f'{value} for {name}' for name, value in pairs)}. Add those "
            "terms to keep to adjust both."
        )

    def plot(
        self,
        draws: Draws,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        formula, owners = self.design.formula, self.coding.owners
        ratio, kept = self.settings.family.ratio_name, self.is_kept
        label = (
            ratio
            or f"effect on {self.settings.family.linear_name(formula.response.name)}"
        )
        label += f", with {100 * (1 - alpha):g}% interval"
        if terms is None:
            shown = np.flatnonzero(kept & (owners >= 0))
            if len(shown) > MOST_PLOTTED:
                label += f" ({MOST_PLOTTED} of {len(shown):,} shown)"
                largest = np.argsort(-self.state.effects[owners[shown]], kind="stable")
                shown = np.sort(shown[largest[:MOST_PLOTTED]])
        else:
            named = formula.find_terms(terms, "terms")
            shown = np.flatnonzero(np.isin(owners, named))
            if curves := [formula.labels[j] for j in named if j not in owners]:
                raise ValueError(
                    f"terms names {listing(curves)}, but a curve has no coefficient. "
                    'plot("components") draws it.'
                )
        table = self.table(draws, alpha, ratio is not None).assign(selected=kept)
        return draw_forest(table.iloc[shown], label, ratio is not None)
