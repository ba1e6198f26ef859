"""Check a Cox model: its order of the rows, and the risks that it gives them."""

from typing import NamedTuple

import numpy as np

from ..._families import Family, Response
from ..._families.survival.risk import RiskSets, concordance, kaplan_meier
from ..._formula.terms.survival import rounding
from ..._reporting.survival import CURVE_TIMES, RISK_NAMES, Group
from ..._runtime.arrays import Floats
from .measures import (
    Assessment,
    bins,
    calibration_slope,
    calibration_table,
    effective_rows,
    mean,
    ratio,
    wilson_limits,
)

# Fifths, since censoring leaves a tenth with too few events.
RISK_BINS = 5


class Baseline(NamedTuple):
    """The fit's cumulative hazard, known up to its ``longest`` follow-up."""

    times: Floats
    hazard: Floats
    longest: float
    slack: float

    @classmethod
    def of(cls, response: Response, hazards: Floats, weights: Floats) -> Baseline:
        sets, y = RiskSets(response, hazards, weights), response.values
        return cls(sets.line.times, sets.baseline(), float(y.max()), rounding(y))

    def at(self, times: Floats | float) -> Floats:
        return self.hazard[self.times.searchsorted(times + self.slack, "right")]


def of_survival(
    family: Family,
    response: Response,
    linear: Floats,
    offset: Floats,
    weights: Floats,
    baseline: Baseline,
    time: float | None,
) -> Assessment:
    """``linear`` has no offset. Risks are those of an event by ``time``."""
    y, events, hazards = response.values, response.events, family.mean(linear + offset)
    end = min(baseline.longest, float(y.max()))
    if time is None:
        time = min(float(np.median(y)), end)
    elif time > end + baseline.slack:
        raise ValueError(
            f"time must be at most {end:g}, the longest that both the fitted and the "
            f"new rows were followed, not {time:g}."
        )
    risks = -np.expm1(-hazards * baseline.at(time))
    known = y <= baseline.longest + baseline.slack
    found = {
        "events": int(events.sum()),
        "deviance": family.deviance(response, hazards, weights),
        "null_deviance": family.deviance(response, family.mean(offset), weights),
        "concordance": concordance(response, hazards, weights),
        "observed_over_expected": ratio(
            float(weights @ (events & known)),
            float(weights @ (hazards * baseline.at(y))),
        ),
        "calibration_slope": calibration_slope(
            family, response, linear, weights, offset
        ),
        "time": time,
        "observed": _risk(response, weights, time + baseline.slack)[0],
        "predicted": mean(risks, weights),
    }
    table = calibration_table(
        [
            (
                len(b),
                mean(risks[b], weights[b]),
                *_risk(response.take(b), weights[b], time + baseline.slack),
            )
            for b in bins(hazards, RISK_BINS)
        ]
    )
    note = (
        f"Observed and predicted are risks of an event by time {time:g}: Kaplan and "
        "Meier's, and the fit's own. Choose that with time=. Observed over expected "
        f"counts the events up to time {end:g}. The deviance is that of the partial "
        "likelihood."
    )
    curves = _curves(response, hazards, weights, baseline)
    return Assessment(found, table, f"risk by time {time:g}", (note,), curves=curves)


def _risk(response: Response, weights: Floats, time: float) -> tuple[float, ...]:
    """Kaplan and Meier's, with Wilson's limits on the rows that Greenwood's implies."""
    times, survival = kaplan_meier(response, weights)
    y, passed = response.values, int(times.searchsorted(time, "right"))
    risk, followed = 1 - float(survival[passed]), y + 2 * rounding(y) >= time
    if risk == 1:
        return risk, *wilson_limits(risk, effective_rows(weights[response.events]))
    if not followed.any():
        return np.nan, np.nan, np.nan
    if risk == 0:
        return risk, *wilson_limits(risk, effective_rows(weights[followed]))
    order = np.argsort(y)
    at_risk = weights[order][::-1].cumsum()[::-1][y[order].searchsorted(times[:passed])]
    odds = survival[:passed] / survival[1 : passed + 1] - 1
    greenwood = (odds / at_risk).sum() * weights.sum() / effective_rows(weights)
    return risk, *wilson_limits(risk, risk / (1 - risk) / greenwood)


def _curves(
    response: Response, hazards: Floats, weights: Floats, baseline: Baseline
) -> list[Group]:
    parts, groups = bins(hazards, len(RISK_NAMES)), []
    for name, b in zip(RISK_NAMES[len(parts)], parts, strict=True):
        end = min(response.values[b].max(), baseline.longest)
        times = np.linspace(0, end, CURVE_TIMES)
        fitted = [mean(np.exp(-h * hazards[b]), weights[b]) for h in baseline.at(times)]
        events, seen = kaplan_meier(response.take(b), weights[b])
        seen = seen[events.searchsorted(times, "right")]
        groups.append(Group(name, times, np.array(fitted), seen))
    return groups
