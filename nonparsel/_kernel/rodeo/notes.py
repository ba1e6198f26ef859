"""Plain words on what is doubtful in a rodeo's fit."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._runtime.wording import listing
from ..smoothing.scale import scale_note
from ..smoothing.smoother import TUNING_ROWS, Smoother
from .search import narrowest
from .state import RodeoState

MANY_DIMENSIONS = 5


def notes(fit: RodeoState, labels: Sequence[str]) -> list[str]:
    def names(variables: Iterable[int]) -> str:
        return listing(labels[j] for j in variables)

    settings, data = fit.settings, fit.data
    scales = {j: fit.choice.scales[j].name for j in fit.selected}
    found = scale_note(set(scales.values()))
    where = "Otherwise, and in narrowed_to, bandwidths" if found else "Bandwidths"
    found.append(f"{where} are shares of each variable's range.")
    if lines := [j for j in scales if scales[j] == "rank" and j not in fit.curved]:
        found.append(f"Straight in the ranks, so with no one slope: {names(lines)}.")
    bunched = [j for j in fit.curved if _is_bunched(data, j)]
    if bunched and not settings.refine:
        found.append(
            "Most rows lie in a small part of the range, so one bandwidth suits few of "
            f"them; try a logarithm of: {names(bunched)}."
        )
    if floored := [j for j in fit.curved if fit.bandwidths[j] <= narrowest(data)]:
        found.append(f"Narrowed to the gap between rows: {names(floored)}.")
    if isinstance(settings.sigma, str) and len(labels) >= MANY_DIMENSIONS:
        found.append(
            "With this many variables even the closest rows are far apart, so sigma "
            "from pairs is too high. The default, sigma=None, avoids that."
        )
    if settings.degree == 1 and settings.linear != "lasso" and not settings.refine:
        found.append(
            "A local linear rodeo does not select a variable whose effect is linear, "
            'or that has two values. linear="lasso" does.'
        )
    if not settings.refine:
        found.append(
            "Without refinement, variables that were not selected stay in the fit at "
            "the first bandwidth, and prediction needs them all."
        )
    elif len(fit.curved) >= MANY_DIMENSIONS:
        found.append(
            f"A kernel in {len(fit.curved)} variables needs very many rows. If their "
            'effects add up, method="cosso" will fit better.'
        )
    if settings.refine and len(data.y) > TUNING_ROWS:
        found.append(
            f"Curved variables and bandwidths were chosen on {TUNING_ROWS:,} of the "
            "rows. The fit uses all."
        )
    return found


def _is_bunched(data: Smoother, j: int) -> bool:
    low, high = np.quantile(data.x[:, j], [0.1, 0.9])
    return not data.levels[j] and 0 < float(high - low) < 0.15
