"""What the result of a COSSO fit says of groups and of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._base.options import error_rate
from ..._formula.spec import find_labels
from ..._reporting import Fact
from ..._reporting.forest import draw_groups
from ..dependence.effects import RandomEffects
from ..dependence.problems import working_of
from .coefficients import EstimatedResults
from .summary import between

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DependentResults(EstimatedResults):
    """The random effects and the autocorrelation of `COSSOResults`."""

    @property
    def random_effects(self) -> pd.DataFrame:
        """How far each group is predicted to lie from the population.

        It has a row for each group and a column for each effect, on the scale of the
        linear predictor. With several groupings, the index starts with their names.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> sleep = datasets.load_sleep()
        >>> result = fit("reaction ~ days + (1 + days | subject)", sleep)
        >>> result.random_effects.loc[308].round().to_dict()
        {'Intercept': 2.0, 'days': 9.0}
        """
        tables = self._random.tables(self._random.effects)
        if len(tables) > 1:
            return pd.concat(tables, names=["grouping", "group"])
        return next(iter(tables.values()), pd.DataFrame())

    @property
    def variance_components(self) -> pd.Series:
        """The standard deviations of the random effects, and their correlations.

        The standard deviation of the residuals follows, in a family that has one. With
        ``groups``, that of the groups' levels is there too.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("reaction ~ days + (1 | subject)", datasets.load_sleep())
        >>> result.variance_components.round().to_dict()
        {'sd(Intercept | subject)': 37.0, 'sd(Residual)': 31.0}
        """
        found, mixed = self._random.components(), self._state.mixed
        if self._family.is_least_squares:
            weight = self._design.weights.mean()
            variance = self.scale if mixed is None else mixed.dispersion * weight
            found["sd(Residual)"] = float(np.sqrt(variance))
        return pd.Series(found, dtype=float, name="variance_components")

    @property
    def autocorrelation(self) -> float:
        """The correlation of errors one typical step of ``time`` apart; else NaN."""
        serial = self._state.mixed and self._state.mixed.covariance.serial
        return serial.autocorrelation if serial else np.nan

    @cached_property
    def _random(self) -> RandomEffects:
        return RandomEffects(self._design, self._state.mixed)

    @property
    def _total_edf(self) -> float:
        mixed = self._state.mixed
        return super()._total_edf + (mixed.edf if mixed else 0.0)

    def _edf_in(self, variable: int) -> float:
        terms = self._design.formula.terms
        return float(self._state.edf @ [variable in term.variables for term in terms])

    def _needed(self) -> list[int]:
        return list(dict.fromkeys([*super()._needed(), *self._random.variables]))

    def _dependence_facts(self) -> list[Fact]:
        facts: list[Fact] = []
        counts = {cells.name: len(cells) for cells in self._random.cells}
        if groups := self._design.formula.groups:
            counts.pop(groups.name, None)
        facts += [("Groups", f"{count:,} ({name})") for name, count in counts.items()]
        if (mixed := self._state.mixed) and (serial := mixed.covariance.serial):
            facts.append(("Autocorrelation", serial.autocorrelation))
            facts += [("Correlation kept a step", serial.decay)] * (serial.share < 1)
        return facts

    def _dependence_tables(self) -> dict[str, pd.DataFrame]:
        if not self._random.covariances:
            return {}
        random, groups, names = self._random, self._design.formula.groups, {}
        # With no random effect of its own, a group's level is a part of the errors.
        if groups and len(random.covariances) > len(random.cells):
            names[f"sd(Intercept | {groups.name})"] = between(groups.name)
            names["sd(Residual)"] = f"sd(within {groups.name})"
        table = self.variance_components.rename(names).to_frame("estimate")
        return {"Variation": table}

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        own = {"random": self._plot_random} if self._random.cells else {}
        return super()._plots() | own

    def _plot_random(
        self, terms: Sequence[str] | None = None, alpha: float = 0.05
    ) -> Figure:
        """The intervals take the population's terms as known."""
        random, mixed = self._random, self._state.mixed
        design, settings = self._proxy
        working = working_of(design, settings.family, self._state)
        assert mixed is not None
        reaches = tuple(
            np.sqrt(mixed.dispersion * working.precision.effect_variances(k))
            * -ndtri(error_rate(alpha) / 2)
            for k in range(len(random.cells))
        )
        estimates, errors = random.tables(random.effects), random.tables(reaches)
        names = list(estimates)
        if terms is not None:
            names = [names[k] for k in find_labels(terms, names, "terms")]
        label = self._family.linear_name(self._design.formula.response.name)
        pairs = [(estimates[name], errors[name]) for name in names]
        return draw_groups(pairs, label, 1 - alpha)
