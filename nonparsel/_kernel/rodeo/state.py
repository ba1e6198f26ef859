"""The rodeo's settings, and the fit that it leaves."""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from ..smoothing.scale import RANGE, rescaled
from ..smoothing.smoother import Smoother
from ..stepwise.choice import Choice
from ..stepwise.linear import least_squares
from .search import Rule, Trace, local_paths

FAR = 1e6  # in ranges; beyond it, squared distances would lose the data altogether
# After refinement, local paths start at this multiple of the polished bandwidths.
HEADROOM = 2.0


@stored("RodeoSettings")
@dataclass(frozen=True)
class RodeoSettings:
    """The options of `Rodeo`, apart from the evaluation points."""

    variant: str = "global"
    threshold: str = "hard"
    degree: int = 1
    kernel: str = "gaussian"
    sigma: float | str | None = None
    h0: float = 1.0
    beta: float = 0.8
    cutoff: float | None = None
    linear: str | None = "lasso"
    refine: bool = True


@stored("RodeoState")
@dataclass(frozen=True, eq=False)
class RodeoState:
    """The data, the path that the rodeo took, and the fit that it led to.

    Data, points, ``prefit`` and ``trace`` are in shares of each variable's range. Only
    ``choice`` may have other scales.
    """

    data: Smoother
    settings: RodeoSettings
    points: Floats
    rule: Rule
    prefit: Choice  # the linear fit subtracted first, with every variable at h0
    trace: Trace
    choice: Choice  # the final fit

    @property
    def curved(self) -> list[int]:
        """The variables that were selected for the kernel."""
        if self.settings.refine:
            return sorted(self.choice.curved)
        return np.flatnonzero(self.bandwidths < self.settings.h0).tolist()

    @property
    def selected(self) -> list[int]:
        """The curved variables, and the linear ones if anything chose among them."""
        chosen = self.settings.refine or self.settings.linear == "lasso"
        return sorted({*self.curved, *(self.choice.linear if chosen else ())})

    @property
    def order(self) -> list[int]:
        """The variables in order of entry: by the lasso, and then by the rodeo."""
        first = self.prefit.linear if self.settings.linear == "lasso" else ()
        return list(dict.fromkeys([*first, *self.trace.order.tolist()]))

    def on_scale(self, points: Floats) -> Floats:
        """The nearest points in the cube, on the scales of the final fit."""
        return rescaled(self.data.inside(points), self.choice.scales)

    def without_scales(self) -> RodeoState:
        """The same final fit, for points that are `on_scale` already."""
        plain = replace(self.choice, scales=(RANGE,) * len(self.data.levels))
        return replace(self, data=self.data.rescaled(self.choice.scales), choice=plain)

    def predict(self, points: Floats, runner: Runner = SERIAL) -> Floats:
        """The fit at finite points, each first moved to the nearest in the cube."""
        points = self.on_scale(points)
        line = self.data.expand(points) @ self.choice.coefficients
        smoother = self.choice.smoother(self.data)
        at = points[:, list(self.choice.curved)]
        local = self.settings.variant == "local"
        if not self.choice.curved:
            return line + smoother.predict(at)
        if self.settings.threshold == "soft":
            until = None if local else self.choice.bandwidths
            return (
                line + local_paths(smoother, at, self._local_rule, runner, until).soft
            )
        h = self._local_bandwidths(smoother, at, runner) if local else None
        return line + smoother.evaluate(at, h, runner=runner).estimate

    @property
    def bandwidths(self) -> Floats:
        """The final fit's bandwidths; inf for the variables not in the kernel."""
        bandwidths = np.full(len(self.data.levels), np.inf)
        bandwidths[list(self.choice.curved)] = self.choice.bandwidths
        return bandwidths

    def local_bandwidths(self, points: Floats, runner: Runner = SERIAL) -> Floats:
        """The local rodeo's bandwidths; inf for the variables not in the kernel."""
        curved = list(self.choice.curved)
        bandwidths = np.full(points.shape, np.inf)
        bandwidths[:, curved] = self._local_bandwidths(
            self.choice.smoother(self.data), self.on_scale(points)[:, curved], runner
        )
        return bandwidths

    def derivatives(self, points: Floats, bandwidths: Floats) -> tuple[Floats, Floats]:
        """Z of (3.6) and its standard error, for the response that the search saw."""
        fits = self.prefit.smoother(self.data).evaluate(
            np.clip(points, -FAR, FAR),
            bandwidths,
            wanted=np.isfinite(bandwidths),
            limit=np.inf,
            shared=self.rule.shared,
        )
        return fits.z, self.rule.sigma * fits.s

    def coefficients_under(self, weights: Floats) -> Floats:
        """The linear part's coefficients under other row weights."""
        data, choice = replace(self.data, weights=weights), self.choice
        if not choice.linear:
            return choice.coefficients
        smoother = choice.smoother(data) if self.settings.refine else None
        return least_squares(data.rescaled(choice.scales), smoother).solve(
            choice.linear
        )

    @property
    def _local_rule(self) -> Rule:
        if not self.settings.refine:
            return self.rule
        return replace(self.rule, h0=HEADROOM * self.choice.bandwidths)

    def _local_bandwidths(self, data: Smoother, at: Floats, runner: Runner) -> Floats:
        rule = self._local_rule
        return rule.h0 * rule.beta ** local_paths(data, at, rule, runner).steps
