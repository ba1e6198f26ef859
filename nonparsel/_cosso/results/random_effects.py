"""What the result of a COSSO fit says of groups and of time."""

from __future__ import annotations

from collections.abc import Sequence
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
from ..robust import as_least_squares
from .part import Part
from .summary import between

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The second name is not printed, and is there for programs that read it.
LATENT = ("Latent lag-one autocorrelation", "Correlation kept a step")


class GroupsAndTime(Part):
    @cached_property
    def random(self) -> RandomEffects:
        return RandomEffects(self.design, self.state.mixed)

    def random_effects(self) -> pd.DataFrame:
        tables = self.random.tables(self.random.effects)
        if len(tables) > 1:
            return pd.concat(tables, names=["grouping", "group"])
        return next(iter(tables.values()), pd.DataFrame())

    def variance_components(self, scale: float) -> pd.Series:
        found, mixed = self.random.components(), self.state.mixed
        if self.settings.family.is_least_squares:
            weight = self.design.weight / self.design.nobs
            variance = scale if mixed is None else mixed.dispersion * weight
            found["sd(Residual)"] = float(np.sqrt(variance))
        return pd.Series(found, dtype=float, name="variance_components")

    def facts(self) -> list[Fact]:
        facts: list[Fact] = []
        counts = {cells.name: len(cells) for cells in self.random.cells}
        if groups := self.design.formula.groups:
            counts.pop(groups.name, None)
        facts += [("Groups", f"{count:,} ({name})") for name, count in counts.items()]
        if (mixed := self.state.mixed) and (serial := mixed.covariance.serial):
            facts.append(("Autocorrelation", serial.autocorrelation))
            facts += [(name, serial.decay) for name in LATENT if serial.share < 1]
        return facts

    def tables(self, scale: float) -> dict[str, pd.DataFrame]:
        if not self.random.covariances:
            return {}
        random, groups, names = self.random, self.design.formula.groups, {}
        # With no random effect of its own, a group's level is a part of the errors.
        if groups and len(random.covariances) > len(random.cells):
            names[f"sd(Intercept | {groups.name})"] = between(groups.name)
            names["sd(Residual)"] = f"sd(within {groups.name})"
        table = self.variance_components(scale).rename(names).to_frame("estimate")
        return {"Variation": table}

    def plot(self, terms: Sequence[str] | None = None, alpha: float = 0.05) -> Figure:
        """The intervals take the population's terms as known."""
        random, mixed = self.random, self.state.mixed
        design, settings = as_least_squares(self.design, self.settings, self.state)
        working = working_of(design, settings.family, self.state)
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
        label = self.settings.family.linear_name(self.design.formula.response.name)
        pairs = [(estimates[name], errors[name]) for name in names]
        return draw_groups(pairs, label, 1 - alpha)
