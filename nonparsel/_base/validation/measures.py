"""Measures of predictions, as functions of plain arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._families import Family, Response
from ..._penalized import Blocks, Dense, Likelihood
from ..._penalized.bounds import FLAT
from ..._reporting.survival import Group
from ..._reporting.timeline import Z
from ..._runtime.arrays import Floats, Ints

# Tenths, as in Hosmer and Lemeshow's table, but with enough rows for a normal interval.
MOST_BINS, BIN_ROWS = 10, 20
# Predictions that differ by this share of their size differ only by rounding.
ROUNDING = 1e-12


class Assessment(NamedTuple):
    """``quantity`` is what ``calibration`` holds, in words."""

    statistics: dict[str, float]
    calibration: pd.DataFrame
    quantity: str
    notes: tuple[str, ...] = ()
    classes: pd.DataFrame | None = None
    curves: Sequence[Group] = ()


def mean(values: np.ndarray, weights: Floats) -> float:
    return float(np.average(values, weights=weights))


def ratio(above: float, below: float) -> float:
    return above / below if below > 0 else np.nan


def auc(shares: Floats, scores: Floats, weights: Floats) -> float:
    """How often a success has a higher score than a failure. Ties count half."""
    ranks = np.unique(scores, return_inverse=True)[1]
    wins, losses = (np.bincount(ranks, weights * s) for s in (shares, 1 - shares))
    return ratio(
        float(wins @ (losses.cumsum() - losses / 2)), wins.sum() * losses.sum()
    )


def calibration_slope(
    family: Family, response: Response, linear: Floats, weights: Floats, offset: Floats
) -> float:
    """The linear predictor's coefficient in a new fit (Cox 1958), if it has one."""
    span = np.ptp(linear)
    if span <= ROUNDING * np.abs(linear + offset).max() or not response.varies:
        return np.nan
    if _is_separated(family, response, linear):
        return np.nan
    if family.has_dispersion:  # A fit stops too soon if the deviance has tiny units.
        y = response.values
        weights = weights * family.variance(y.mean(keepdims=True)) / y.var()
    # A robust fit is found by small steps, so it starts from a slope of one.
    start = float(family.is_robust)
    column = Dense(Blocks([1]), (linear - linear.mean())[None] / span)
    line = Likelihood(response, weights, offset + start * linear, family, column)
    fit = line.precise().ridge(FLAT / line.traces)
    return float(start + fit.beta[0] / span) if fit.converged else np.nan


def _is_separated(family: Family, response: Response, linear: Floats) -> bool:
    """Whether the likelihood rises for ever with the slope, or with its negative."""
    y = response.values
    if family.is_survival:  # Each event has the most extreme value of those at risk.
        order, events = np.argsort(-y), response.events
        last = (-y[order]).searchsorted(-y[events], "right") - 1
        return any(
            (np.maximum.accumulate(v[order])[last] == v[events]).all()
            for v in (linear, -linear)
        )
    if family.has_additive_noise:
        return False
    ones, zeros = linear[y > 0], linear[y < 1] if family.is_probability else linear
    return bool(ones.min() >= zeros.max() or ones.max() <= zeros.min())


def bins(scores: Floats, most: int = MOST_BINS) -> list[Ints]:
    """Rows in runs of about one size, from the lowest score. Ties stay together."""
    count = int(np.clip(len(scores) // BIN_ROWS, 1, most))
    cuts = np.quantile(scores, np.arange(1, count) / count, method="lower")
    codes = (cuts + ROUNDING * np.abs(cuts)).searchsorted(scores)
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


def calibration_table(rows: list[tuple[float, ...]]) -> pd.DataFrame:
    index = pd.RangeIndex(1, len(rows) + 1, name="bin")
    return pd.DataFrame(
        rows, index, ["rows", "predicted", "observed", "lower", "upper"]
    )


def binned(
    y: Floats, predicted: Floats, weights: Floats, is_binary: bool
) -> pd.DataFrame:
    """In each bin, the mean prediction, and the mean of ``y`` with its 95% limits."""
    limits = wilson if is_binary else _mean_limits
    return calibration_table(
        [
            (len(b), mean(predicted[b], weights[b]), *limits(y[b], weights[b]))
            for b in bins(predicted)
        ]
    )


def effective_rows(weights: Floats) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights))


def wilson(y: Floats, weights: Floats) -> tuple[float, float, float]:
    share = mean(y, weights)
    return share, *wilson_limits(share, effective_rows(weights))


def wilson_limits(share: float, rows: float) -> tuple[float, float]:
    centre = (rows * share + Z**2 / 2) / (rows + Z**2)
    reach = Z * np.sqrt(rows * share * (1 - share) + Z**2 / 4) / (rows + Z**2)
    # At a share of 0 or 1 a limit is that share, but for rounding.
    return centre - reach if share > 0 else 0.0, centre + reach if share < 1 else 1.0


def _mean_limits(y: Floats, weights: Floats) -> tuple[float, float, float]:
    level, count = mean(y, weights), len(y)
    error = np.linalg.norm(weights * (y - level)) / weights.sum()
    reach = Z * float(error * np.sqrt(ratio(count, count - 1)))
    return level, level - reach, level + reach
