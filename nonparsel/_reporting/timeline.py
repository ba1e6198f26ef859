"""Residuals against time, and their correlation at each lag."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats
from .canvas import GREY, INK, along, scatter, set_title, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The normal quantile of a 95% interval.
Z = 1.96


class Timeline(NamedTuple):
    """Residuals at their times. ``lags`` has their correlations 1, 2, ... rows on.

    ``is_modelled`` says whether the fit allowed for that correlation.
    """

    variable: Variable
    time: Floats
    residuals: Floats
    lags: Floats
    is_modelled: bool = False


def draw_timeline(run: Axes, lags: Axes, line: Timeline, kind: str) -> None:
    rows = thinned(len(line.time))
    scatter(run, along(run, line.variable, line.time[rows]), line.residuals[rows])
    run.axhline(0, color=GREY, linewidth=0.8)
    run.set_ylabel(kind)
    reach = Z / np.sqrt(len(line.time))
    lags.axhspan(-reach, reach, color=GREY, alpha=0.2, linewidth=0)
    lags.vlines(1 + np.arange(len(line.lags)), 0, line.lags, INK, linewidth=2)
    lags.axhline(0, color=GREY, linewidth=0.8)
    lags.locator_params(axis="x", integer=True, min_n_ticks=1)
    lags.set(xlabel="rows apart in time", ylabel=f"correlation of {kind}s")
    if line.is_modelled:
        set_title(run, "Over time: runs are allowed for")
        set_title(lags, "Autocorrelation: should fade steadily")
    else:
        set_title(run, "Over time: should have no runs")
        set_title(lags, "Autocorrelation: should be in the band")
