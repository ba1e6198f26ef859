"""Check the predicted probabilities of several classes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._families import Response
from ..._families.exponential import Binomial
from ..._runtime.arrays import Floats, Ints
from .measures import Assessment, auc, binned, calibration_slope, mean, ratio


def of_classes(
    levels: Sequence[str],
    codes: Ints,
    chances: Floats,
    shares: Floats,
    weights: Floats,
    is_ordered: bool,
) -> Assessment:
    """``chances`` is rows by levels, and ``shares`` are those of the fitted rows."""
    seen = (codes[:, None] == np.arange(len(levels))).astype(float)
    pairs = dict(zip(levels, zip(seen.T, chances.T, strict=True), strict=True))
    classes = pd.DataFrame(
        [_against_the_rest(y, p, weights) for y, p in pairs.values()],
        pd.Index(levels, name="class"),
    )
    with np.errstate(divide="ignore"):
        deviance, null = (
            -2 * float(weights @ np.log(own))
            for own in (chances[seen == 1], shares[codes])
        )
    found = {
        "deviance": deviance,
        "null_deviance": null,
        "rsquared": 1 - ratio(deviance, null),
        "accuracy": mean(chances.argmax(axis=1) == codes, weights),
        "null_accuracy": mean(shares.argmax() == codes, weights),
        "auc": classes["AUC"].mean(),
    }
    if is_ordered:  # Epstein (1969)
        errors = (chances - seen).cumsum(axis=1)[:, :-1]
        found["ranked_probability_score"] = mean((errors**2).mean(axis=1), weights)
    tables = {level: binned(y, p, weights, True) for level, (y, p) in pairs.items()}
    note = (
        "Each class is set against the rest for its AUC and calibration slope. The AUC "
        "above is their plain mean, over the classes that occur in these rows."
    )
    table = pd.concat(tables, names=["class"])
    return Assessment(found, table, "probability", (note,), classes)


def _against_the_rest(y: Floats, chance: Floats, weights: Floats) -> dict[str, float]:
    family, offset = Binomial(), np.zeros(len(y))
    linear = family.linear(chance)
    return {
        "rows": int(y.sum()),
        "predicted": mean(chance, weights),
        "observed": mean(y, weights),
        "AUC": auc(y, chance, weights),
        "slope": calibration_slope(family, Response(y), linear, weights, offset),
    }
