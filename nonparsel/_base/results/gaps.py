"""What every method's summary says of the gaps that were filled."""

from collections import Counter

import numpy as np
import pandas as pd

from ..._formula import Design
from ..._formula.evaluate.computing import inputs_of
from ..._runtime.wording import listing

GAPS = "Gaps"


def gap_tables(design: Design) -> dict[str, pd.DataFrame]:
    """The variables that had any, the worst first."""
    formula = design.formula
    if formula.imputation is None or not formula.had_gaps:
        return {}
    counts = formula.imputation.counts
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    names = pd.Index([formula.variables[j].name for j in worst], name="variable")
    columns = {"missing": counts[worst], "share": counts[worst] / len(design.y)}
    return {GAPS: pd.DataFrame(columns, names)}


def gap_notes(design: Design) -> list[str]:
    formula = design.formula
    if formula.imputation is None or not formula.had_gaps:
        return []
    notes = [
        "Gaps were imputed from the other predictors. "
        + (
            "The intervals treat the filled values as known, and so are too narrow."
            if formula.imputation.flags is None
            else "Intervals and tests allow for that, if values are missing at random."
        )
    ]
    each = list(zip(formula.variables, formula.imputation.counts, strict=False))
    uses = Counter(name for v, _ in each for name in inputs_of(v))
    apart = [
        v.name
        for v, count in each
        if count
        and len(own := inputs_of(v)) > 1
        and max(map(uses.__getitem__, own)) > 1
    ]
    if apart:
        notes.append(
            f"Imputed as a column of its own, not from its parts: {listing(apart)}. "
            "Write a product as a:b to keep it exact."
        )
    return notes
