"""Residuals in order of time, to show and to warn of their correlation."""

from __future__ import annotations

import numpy as np

from .._formula import Design
from .._reporting.timeline import Timeline
from .._rows import Dependence
from .._runtime.arrays import Floats

# Neighbours are clearly correlated beyond this, and this many standard errors. At 0.2,
# intervals for a trend are already a fifth too short.
NOTABLE, STANDARD_ERRORS = 0.2, 3.5
FEWEST_TIMES, MOST_LAGS = 12, 24


def timeline(design: Design, residuals: Floats) -> Timeline | None:
    """Along ``time``, or else along the model's date that shows most correlation.

    Rows that share such a date count by their mean.
    """
    if design.formula.time is not None and design.time is not None:
        dependence = Dependence.of(design)
        assert dependence is not None
        assert dependence.steps is not None
        order = dependence.order
        series = np.append(0, np.isinf(dependence.steps[:-1]).cumsum())
        lags = _correlations(residuals[order], series)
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


def serial_note(design: Design, residuals: Floats) -> str:
    """For a fit that was not told of the time."""
    line = timeline(design, residuals)
    if line is None:
        return ""
    if line.lags[0] < max(NOTABLE, STANDARD_ERRORS / np.sqrt(len(line.time))):
        return ""
    name, repeats = line.variable.name, len(line.time) < len(design.y)
    return (
        f"Residuals that are neighbours in {name} have a correlation of "
        f"{line.lags[0]:.2f}. The fit takes them as independent, so it may keep "
        f'useless terms, and its intervals are too narrow. Pass time="{name}" to COSSO '
        f"or LAGR{', with groups= to tell the series apart' * repeats}."
    )


def _correlations(values: Floats, series: Floats) -> Floats:
    values = values - values.mean()
    found = []
    for lag in range(1, min(MOST_LAGS, max(len(values) // 4, 1)) + 1):
        if not (paired := series[lag:] == series[:-lag]).any():
            break
        found.append(np.mean((values[lag:] * values[:-lag])[paired]))
    return np.array(found) / max(np.mean(values**2), 1e-300)
