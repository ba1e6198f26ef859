"""The result of a bootstrap of LAGR."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from ..._base.results.bootstrap import BootstrapResults
from ..._formula import Rows, read_rows
from ..._reporting import Fact
from ..._runtime.stored import stored
from ..checks import check_locations
from ..local.bootstrap import LAGRResampler
from ..local.hyperprior import Hyperprior
from ..multiscale.bootstrap import MultiscaleResampler
from .bootstrap_plots import draw_hyperprior, draw_local_inclusion
from .maps import Ground
from .summary import units

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("LAGRBootstrapResults")
class LAGRBootstrapResults(BootstrapResults):
    """`BootstrapResults` whose terms are local coefficients.

    ``plot`` draws these kinds:

    ``"coefficients"``
        Maps of where each coefficient's interval excludes zero, or curves with bands.
        It takes ``terms``, ``over``, ``alpha`` and ``simultaneous``.
    ``"local_inclusion"``
        The share of draws that keep each term, by location. It takes ``terms`` and
        ``over``.
    ``"inclusion"``
        The share of draws that keep each term anywhere.
    ``"hyperprior"``
        The bandwidth's distribution, under ``bandwidth="marginal"``.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> boston = datasets.load_boston()
    >>> result = fit("medv ~ rm + lstat | lon + lat", data=boston, bandwidth=0.26)
    >>> result.bootstrap(20).local_inclusion.shape
    (506, 2)
    """

    @property
    def _resampler(self) -> LAGRResampler | MultiscaleResampler:
        return cast(LAGRResampler | MultiscaleResampler, self._draws.resampler)

    @property
    def local_inclusion(self) -> pd.DataFrame:
        """Rows by terms: the share of the draws that keep the term at that location."""
        shares = self._refits.tally[self._resampler.places]
        return pd.DataFrame(shares, self._fit.design.index, self._fit.labels)

    @property
    def hyperprior(self) -> Any:
        """The bandwidth's gamma distribution, as a frozen one of ``scipy.stats``."""
        from scipy.stats import gamma

        return gamma(self._hyperprior().shape, scale=self._hyperprior().scale)

    def _hyperprior(self) -> Hyperprior:
        resampler = self._resampler
        if not isinstance(resampler, LAGRResampler) or resampler.hyperprior is None:
            raise AttributeError(
                'Only bootstrap(bandwidth="marginal") has a hyperprior.'
            )
        return resampler.hyperprior

    def _rows(
        self,
        data: Any,
        terms: Sequence[str] | None,
        *,
        offset: bool,
        unseen: str = "raise",
    ) -> Rows:
        if data is None:
            return self._fit.design.rows()
        formula, resampler = self._fit.design.formula, self._resampler
        if offset:
            rows = super()._rows(data, terms, offset=True, unseen=unseen)
        else:  # Coefficients need only the locations.
            rows = read_rows(formula, data, formula.modifiers, offset=False)
        modifiers = rows.x[rows.complete][:, formula.modifiers]
        check_locations(resampler.problem, resampler.bandwidth, modifiers)
        return rows

    def _facts(self) -> list[Fact]:
        facts: list[Fact] = [("Bandwidth", self._plan.options.bandwidth)]
        if self._plan.options.bandwidth == "marginal":
            facts.append(("Hyperprior mean", self.hyperprior.mean()))
            facts.append(("Hyperprior s.d.", self.hyperprior.std()))
        return facts

    def _terms_table(self) -> pd.DataFrame:
        return (
            super()._terms_table().assign(local_inclusion=self.local_inclusion.mean())
        )

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        plots = super()._plots() | {"local_inclusion": self._plot_local_inclusion}
        if self._plan.options.bandwidth == "marginal":
            plots["hyperprior"] = self._plot_hyperprior
        return plots

    def _plot_local_inclusion(
        self, terms: Sequence[str] | None = None, over: Sequence[str] | None = None
    ) -> Figure:
        resampler, shares = self._resampler, self.local_inclusion
        ground = Ground.of(resampler.problem, resampler.places, over)
        if terms is not None:
            shares = shares.iloc[
                :, list(self._fit.design.formula.find_terms(terms, "terms"))
            ]
        return draw_local_inclusion(ground, shares.iloc[ground.rows])

    def _plot_hyperprior(self) -> Figure:
        resampler = cast(LAGRResampler, self._resampler)
        return draw_hyperprior(
            self.hyperprior,
            self._hyperprior().bandwidths,
            resampler.state.bandwidth.value,
            f"bandwidth ({units(resampler.problem)})",
        )
