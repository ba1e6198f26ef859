"""Residuals in order of time, to show and to warn of their correlation."""

from collections.abc import Callable

import numpy as np

from ..._formula import Design
from ..._reporting.timeline import Timeline
from ..._rows import Dependence
from ..._runtime.arrays import Floats

# Neighbours are clearly correlated beyond this, and this many standard errors. At 0.2,
# intervals for a trend are already a fifth too short.
NOTABLE, STANDARD_ERRORS = 0.2, 3.5
# With more of the dates' degrees of freedom spent, too little is left to judge by.
MOST_SPENT = 0.5
FEWEST_TIMES, MOST_LAGS = 12, 24


def timeline(design: Design, residuals: Floats) -> Timeline | None:
    """Along ``time``, or else along the model's date that shows most correlation.

    Rows that share such a date count by their mean.
    """
    if design.formula.time is not None and design.time is not None:
        dependence = Dependence.of(design)
        assert dependence is not None
        order = dependence.order
        lags = _correlations(residuals[order], dependence.times[0][order])
        time = design.time[order]
        return Timeline(design.formula.time, time, residuals[order], lags, True)
    found = []
    for variable, x in zip(design.formula.variables, design.x.T, strict=True):
        if variable.kind == "date":
            dates, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
            if len(dates) >= FEWEST_TIMES:
                means = np.bincount(codes, residuals) / counts
                lags = _correlations(means * np.sqrt(counts), np.zeros(len(dates)))
                found.append(Timeline(variable, dates, means, lags))
    return max(found, key=lambda line: line.lags[0], default=None)


def has_dates(design: Design) -> bool:
    return any(variable.kind == "date" for variable in design.formula.variables)


def serial_note(
    design: Design, residuals: Floats, spent: Callable[[int], float]
) -> str:
    """For a fit not told of the time, which has ``spent`` edf on each variable."""
    if (line := timeline(design, residuals)) is None:
        return ""
    # A curve takes the slowest waves out, which leaves independent errors alternating.
    share = spent(design.formula.variables.index(line.variable)) / len(line.time)
    share = min(share, MOST_SPENT)
    excess = line.lags[0] + np.sin(np.pi * share) / (np.pi * (1 - share))
    if excess < max(NOTABLE, STANDARD_ERRORS / np.sqrt(len(line.time))):
        return ""
    name, repeats = line.variable.name, len(line.time) < len(design.y)
    return (
        f"Errors that are neighbours in {name} are clearly correlated. The fit takes "
        "them as independent, so it may keep useless terms and wiggles, and its "
        f'intervals are too narrow. Pass time="{name}" to COSSO or LAGR'
        f"{', with groups= to tell the series apart' * repeats}."
    )


def _correlations(values: Floats, series: Floats) -> Floats:
    values = values - values.mean()
    found = []
    for lag in range(1, min(MOST_LAGS, max(len(values) // 4, 1)) + 1):
        if not (paired := series[lag:] == series[:-lag]).any():
            break
        found.append(np.mean((values[lag:] * values[:-lag])[paired]))
    return np.array(found) / max(np.mean(values**2), 1e-300)
