"""A warning for an average slope that rests on an end of its variable.

Smoothing flattens a curve at its ends, and no interval can know by how much.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._formula import Design
from ..._inference import Draws
from ..._inference.comparisons import Comparison
from ..._rows import subsample
from ..._runtime.arrays import Floats
from ..._runtime.caller import warn
from ...exceptions import DataWarning

# An end is this share of the rows, and so many rows stand for all of them.
END, ROWS = 0.1, 300
# It is steep if it has this share of the slopes' total size.
STEEP_END = 0.2
# An end that is spread over more than this share of the range is well resolved.
CROWDED = 0.15


def check_ends(
    design: Design,
    draws: Draws,
    slopes: Comparison,
    rates: Floats,
    smoothed: Mapping[int, float],
) -> None:
    """``smoothed`` has the share at which an end is steep, for each such variable."""
    for j, most in smoothed.items():
        x = slopes.x[:, 0, j]
        rows = np.flatnonzero(rates[:, j])
        rows = subsample(rows[np.argsort(x[rows], kind="stable")], ROWS)
        if (count := int(END * len(rows))) < 2:
            continue
        linear = slopes._replace(
            x=slopes.x[rows],
            offset=slopes.offset[rows],
            weights=slopes.weights[rows],
            of_mean=False,
        )
        sizes = np.abs(
            draws.comparison_band(linear, 0.05, False).estimate / rates[rows, j]
        )
        for end, word in ((slice(count), "smallest"), (slice(-count, None), "largest")):
            is_crowded = np.ptp(x[rows][end]) < CROWDED * np.ptp(design.x[:, j])
            if is_crowded and sizes[end].sum() > most * sizes.sum():
                warn(
                    f"The average slope rests on the rows with the {word} "
                    f"{design.formula.variables[j].name}, where the curve is steepest. "
                    "Smoothing flattens an end, so the interval may fall short of the "
                    "true average. Transform the column, as with log, or use contrast "
                    "between two inner values.",
                    DataWarning,
                )
                return
