"""The strata of new rows."""

from typing import Any

import numpy as np

from ..._runtime.arrays import Bools, Ints
from ...exceptions import DataError
from ..data.table import Table, where
from ..design import Design
from ..terms.strata import crossed
from .rows import NewData


def strata_of(design: Design, data: Any) -> tuple[Ints | None, Bools | bool]:
    """Each row's stratum, and whether it has one. None stands for the fitted rows."""
    strata = design.formula.strata
    if data is None or design.stratum is None:
        return design.stratum, True
    new = NewData(design.formula, Table(data, "new data"), "nan")
    values, novel = (
        np.array(part).T for part in zip(*map(new.read, strata), strict=True)
    )
    codes, is_known = crossed(strata, values), ~np.isnan(values).any(axis=1)
    unseen = novel.any(axis=1) | is_known & ~np.isin(codes, design.stratum)
    if unseen.any():
        columns = dict.fromkeys(str(name) for v in strata for name in v.columns)
        row = int(unseen.argmax())
        labels = (f"{name} is {new.table.column(name).iloc[row]}" for name in columns)
        raise DataError(
            f"The fit did not see the stratum in which {' and '.join(labels)}, so it "
            f"has no baseline hazard for it. New data has unseen strata "
            f"{where(unseen, new.table.frame.index)}."
        )
    return np.where(is_known, codes, design.stratum[0]), is_known
