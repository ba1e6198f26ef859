"""The default's curves against mgcv's, which ``in_r/record.R`` recorded.

Two sound smoothers of one table differ by less than the standard error of either, since
they share its noise. A curve that is too stiff or too rough differs by more.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nonparsel import fit

FOLDER = Path(__file__).parent / "in_r"
TABLE, CURVES = (pd.read_csv(FOLDER / name) for name in ("table.csv", "curves.csv"))
FAMILIES = list(CURVES["family"].unique())
# In mgcv's standard errors, as a root mean square along a curve.
TOLERANCE = 0.6


def distance(values, curve):
    """A curve's level belongs to the intercept, so it does not count."""
    gap = np.asarray(values) - curve["reference"]
    return np.sqrt(np.mean(((gap - gap.mean()) / curve["se"]) ** 2))


@pytest.mark.parametrize("family", FAMILIES)
def test_curves_are_within_a_share_of_mgcvs_standard_error(family):
    response = "Surv(cox, event)" if family == "cox" else family
    result = fit(f"{response} ~ s(a) + s(b)", TABLE, family=family)
    for name, curve in CURVES[CURVES["family"] == family].groupby("variable"):
        at = pd.DataFrame({"a": 0.5, "b": 0.5} | {name: curve["value"]})
        assert distance(result.predict(at, "linear"), curve) < TOLERANCE, name


@pytest.mark.parametrize("family", FAMILIES)
def test_the_tolerance_tells_a_sound_smoother_from_a_wrong_one(family):
    for _, curve in CURVES[CURVES["family"] == family].groupby("variable"):
        assert distance(curve["other"], curve) < TOLERANCE
        assert distance(curve["stiff"], curve) > TOLERANCE
        assert distance(curve["rough"], curve) > TOLERANCE
