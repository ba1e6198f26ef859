"""The coefficients of lines and factors, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._inference.intervals import Band
from ..._reporting.forest import draw_forest
from ..._runtime.arrays import Bools
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing
from .coding import Coding
from .estimates import Estimates
from .part import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Unless terms are named, a forest plot has so many rows: those of the largest terms.
MOST_PLOTTED = 60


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

    def table(
        self, estimates: Estimates, alpha: float, exponentiate: bool
    ) -> pd.DataFrame:
        params = self.params()
        with single_threaded_blas():
            band = self._with_zeros(estimates.band(alpha), alpha)
        if exponentiate:
            with np.errstate(over="ignore"):
                band, params = band.exponentiated(), params.map(np.exp)
        return band.table(params.index).assign(shrunk=params)

    def _with_zeros(self, band: Band, alpha: float) -> Band:
        """A dropped term keeps its zero, unless the data reject it at this level."""
        owners = self.coding.owners
        is_zero = ~self.is_kept & ~np.isin(owners, owners[band.pvalue < alpha])
        error = np.hypot(band.error, band.estimate)
        reach = -ndtri(alpha / 2) * error
        zeros = Band(np.zeros(len(error)), -reach, reach, error, band.pvalue)
        return Band(*np.where(is_zero, zeros, band))

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.design.formula)

    @property
    def is_kept(self) -> Bools:
        """A dropped term has a coefficient if an interaction with it was kept."""
        kept = np.isin(self.coding.owners, [-1, *self.kept])
        return kept | (self.params().to_numpy() != 0)

    def plot(
        self,
        estimates: Estimates,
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
        table = self.table(estimates, alpha, ratio is not None).assign(selected=kept)
        return draw_forest(table.iloc[shown], label, ratio is not None)
