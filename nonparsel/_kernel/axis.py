"""A plot's axis for a variable whose rows are crowded into part of its range."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._reporting import log_axis
from .._runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An axis is left straight if the central 80% of the rows fill this share of it.
ROOMY = 0.25


def stretch_axis(ax: Axes, x: Floats) -> None:
    """Make the x axis logarithmic, or logarithmic beyond most rows, if that helps."""
    if _filled(x) >= ROOMY:
        return
    label = ax.get_xlabel()
    if x.min() > 0 and _filled(np.log(x)) >= 1.5 * ROOMY:
        log_axis(ax, "x")
        ax.set_xlabel(f"{label} (log scale)")
        return
    straight = 10 ** np.ceil(np.log10(np.quantile(np.abs(x[x != 0]), 0.75)))
    if straight < np.abs(x).max():
        ax.set_xscale("symlog", linthresh=straight, linscale=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(x.min() - 0.05 * straight, x.max() + 0.05 * straight)
        ax.set_xlabel(f"{label} (log scale beyond {straight:g})")


def _filled(x: Floats) -> float:
    return float(np.ptp(np.quantile(x, [0.1, 0.9])) / np.ptp(x))
