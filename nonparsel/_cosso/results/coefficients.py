"""The numbers of a COSSO fit that go into a paper: coefficients and tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from ..._base.options import error_rate, flag, number
from ..._inference import Draws, PointDraws
from ..._inference.intervals import calibrated_band
from ..._inference.testing import q_values
from ..._reporting.digits import to_error
from ..._reporting.forest import draw_forest
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import single_threaded_blas
from ..._runtime.wording import listing
from ..inference.bootstrap import COSSOResampler
from ..inference.term_tests import score_tests
from .coding import Coding
from .plots import PlottedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Unless terms are named, a forest plot has so many rows: those of the largest terms.
MOST_PLOTTED = 60
# Dropped confounders are mentioned if they move an estimate by this much of its error.
NOTABLE_SHIFT = 0.25


class EstimatedResults(PlottedResults):
    """The coefficients and tests of `COSSOResults`."""

    @property
    def params(self) -> pd.Series:
        """The intercept, the slopes of lines and the differences between levels.

        They are in the data's units and on the scale of the link, with the names that
        statsmodels gives them. A dropped term has zeros. A term inside ``s()`` has no
        coefficient, and counts as centred over the fitted rows. A Cox model has no
        intercept.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ temperature + wind", data=datasets.load_ozone())
        >>> result.params.round(1).to_dict()
        {'Intercept': -14.9, 'temperature': 0.4, 'wind': 0.0}
        """
        state, coding = self._state, self._coding
        (values,) = coding.coefficients(
            state.basis,
            state.centres,
            np.array([state.fit.intercept]),
            state.fit.beta[None],
        )
        return pd.Series(values + 0.0, coding.names, name="params")

    def coefficient_table(
        self, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """`params`, with standard errors and confidence intervals.

        The intervals are those of the default bootstrap. They allow for shrinkage and
        selection, so they need not be symmetric about the estimate. A dropped term's
        interval says how large it could be.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give the exponentials: odds ratios under a logit link, and ratios of rates,
            means or hazards under a log link. ``se`` is then by the delta method.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, on the index of `params`.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("diabetes ~ s(glucose) + pregnant", datasets.load_pima(),
        ...              family="binomial", keep="pregnant")
        >>> ratios = result.coefficient_table(exponentiate=True)
        >>> ratios.loc["pregnant"].round(1).tolist()
        [1.1, 0.0, 1.1, 1.2]
        """
        alpha, exponentiate = error_rate(alpha), flag("exponentiate", exponentiate)
        params = self.params
        spread = PointDraws(params.to_numpy(), self._coefficient_draws)
        band = calibrated_band(spread, alpha, self._default_draws.one_sided)[0]
        estimate, lower, upper, se = band
        if exponentiate:
            with np.errstate(over="ignore"):
                estimate, lower, upper = np.exp([estimate, lower, upper])
            se = se * estimate
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, params.index)

    def term_tests(self, fdr: float = 0.05) -> pd.DataFrame:
        """Test every candidate term, selected or not.

        The null hypothesis is that the term adds nothing to all the other terms of the
        formula. The p-values are the same whatever ``estimator``, ``penalty`` and
        ``keep`` were.

        Parameters
        ----------
        fdr : float
            The false discovery rate: the share of the discoveries that may be false.

        Returns
        -------
        DataFrame
            By term: ``statistic``, on the scale of a squared z score; ``pvalue``;
            ``qvalue``, by Benjamini and Hochberg's rule; and ``discovery``. A term that
            is constant, or a copy of others, has NaN and is no discovery.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
        >>> result.term_tests()["discovery"].to_dict()
        {'s(temperature)': True, 's(wind)': False}
        """
        fdr = number("fdr", fdr, above=0, below=1)
        table = pd.DataFrame(
            self._tests, self._labels, ["statistic", "pvalue"], copy=True
        )
        rates = q_values(self._tests[:, 1])
        return table.assign(qvalue=rates, discovery=rates <= fdr)

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self._design.formula)

    @cached_property
    def _tests(self) -> Floats:
        with single_threaded_blas():
            return score_tests(self._design, self._settings, self._state, self._runner)

    @cached_property
    def _coefficient_draws(self) -> Floats:
        refits, coding = self._default_draws.refits, self._coding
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
            np.bincount(own + 1, minlength=len(self._labels) + 1)[coding.owners + 1]
            for own in (owners, coding.owners)
        )
        draws[:, (drawn < wanted) & ~self._coefficient_is_kept] = np.nan
        return draws

    @property
    def _coefficient_is_kept(self) -> Bools:
        """A dropped term has a coefficient if an interaction with it was kept."""
        kept = np.isin(self._coding.owners, [-1, *self._kept()])
        return kept | (self.params.to_numpy() != 0)

    def _confounder_note(self) -> str:
        resampler = cast(COSSOResampler, self._default_draws.resampler)
        assert resampler.calibration is not None
        tied = resampler.state.basis.owners[resampler.calibration.confounders]
        missed = self._labels[np.setdiff1d(tied, self._kept())]
        params = self.params
        centre, error = PointDraws(params.to_numpy(), self._coefficient_draws).moments()
        moved = np.abs(centre - params.to_numpy()) > NOTABLE_SHIFT * error
        moved &= np.isin(self._coding.owners, self._settings.keep)
        if not len(missed) or not moved.any():
            return ""
        values, errors = centre[moved], error[moved]
        if self._family.ratio_name:
            values, errors = np.exp(values), np.exp(values) * errors
        pairs = zip(params.index[moved], map(to_error, values, errors), strict=True)
        return (
            f"Dropped, but tied to a term in keep: {listing(missed)}. The intervals "
            "adjust for that and the estimates do not. Adjusted, they would be about "
            f"{listing(f'{value} for {name}' for name, value in pairs)}. Add those "
            "terms to keep to adjust both."
        )

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return super()._plots() | {"coefficients": self._plot_coefficients}

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        plots = super()._banded_plots(draws)
        if draws is vars(self).get("_default_draws"):
            return plots | {"coefficients": self._plot_coefficients}
        return plots

    def _plot_coefficients(
        self,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        formula, owners = self._design.formula, self._coding.owners
        ratio, kept = self._family.ratio_name, self._coefficient_is_kept
        label = ratio or f"effect on {self._family.linear_name(formula.response.name)}"
        label += f", with {100 * (1 - alpha):g}% interval"
        if terms is None:
            shown = np.flatnonzero(kept & (owners >= 0))
            if len(shown) > MOST_PLOTTED:
                label += f" ({MOST_PLOTTED} of {len(shown):,} shown)"
                largest = np.argsort(-self._state.effects[owners[shown]], kind="stable")
                shown = np.sort(shown[largest[:MOST_PLOTTED]])
        else:
            named = formula.find_terms(terms, "terms")
            shown = np.flatnonzero(np.isin(owners, named))
            if curves := [formula.labels[j] for j in named if j not in owners]:
                raise ValueError(
                    f"terms names {listing(curves)}, but a curve has no coefficient. "
                    'plot("components") draws it.'
                )
        table = self.coefficient_table(alpha, ratio is not None).assign(selected=kept)
        return draw_forest(table.iloc[shown], label, ratio is not None)
