"""Check predicted means, probabilities of one outcome, and quantiles."""

import numpy as np

from ..._families import Family, Response
from ..._runtime.arrays import Floats
from .measures import Assessment, auc, binned, calibration_slope, mean, ratio


def of_means(
    family: Family,
    name: str,
    response: Response,
    linear: Floats,
    offset: Floats,
    constant: float,
    weights: Floats,
    was_binary: bool,
) -> Assessment:
    """``linear`` has no offset, and ``constant`` is what a fit with no terms has."""
    y, mu = response.values, family.mean(linear + offset)
    deviance = family.deviance(response, mu, weights)
    null = family.deviance(response, family.mean(constant + offset), weights)
    found = {"deviance": deviance, "null_deviance": null}
    found["rsquared"] = 1 - ratio(deviance, null)
    if family.level is not None:
        below = (y < mu) + (y == mu) / 2
        found["check_loss"] = deviance / (2 * weights.sum())
        found["share_below"] = mean(below, weights)
        table = binned(below, mu, weights, is_binary=True)
        note = (
            "Each bin of predictions shows the share of rows observed below them, "
            f"which should be {family.level:g}. A row on its prediction counts half."
        )
        return Assessment(found, table, family.mean_name(name), (note,))
    is_binary = was_binary and bool(np.isin(y, (0, 1)).all())
    squares = mean((y - mu) ** 2, weights)
    found |= {"brier": squares} if is_binary else {"rmse": np.sqrt(squares)}
    if is_binary or (family.is_probability and not family.has_dispersion):
        found["auc"] = auc(y, mu, weights)
    found |= {"observed": mean(y, weights), "predicted": mean(mu, weights)}
    if not family.has_additive_noise:
        found["observed_over_expected"] = ratio(found["observed"], found["predicted"])
    found["calibration_slope"] = calibration_slope(
        family, response, linear, weights, offset
    )
    notes = (
        "The t family predicts the centre of the response. If the noise is skewed, the "
        "observed mean will differ from that.",
    ) * family.is_robust
    return Assessment(found, binned(y, mu, weights, is_binary), name, notes)
