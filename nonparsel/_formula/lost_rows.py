"""Which rows of a table, or of one partition, are fitted, and a count of the rest."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.caller import warn
from ..exceptions import DataWarning
from .checks import check_columns
from .data.weights import counted_rows, row_counts
from .design import Counted, Design
from .spec import Variable

# Losing more of the rows than this share can change what a fit finds.
NOTABLE_LOSS = 0.1
ADVICE = "Fill the gaps, or leave out the columns that have most of them."


class Lost(NamedTuple):
    """The rows that were left out, and the ``gaps`` in each column."""

    missing: int
    weightless: int
    gaps: Counter[str]

    def plus(self, other: Lost) -> Lost:
        return Lost(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]

    def fields(self) -> dict[str, Any]:
        """As a design holds them."""
        return {
            "n_missing": self.missing,
            "n_zero_weight": self.weightless,
            "gaps": tuple(self.gaps.most_common()),
        }

    def counted(self, design: Design, rows: int, weight: float) -> Counted:
        """The design as a sample of so many rows. It warns if many were lost."""
        found = Counted(**vars(design) | self.fields(), count=rows, total_weight=weight)
        warn_of_loss(found)
        return found


def weighted_rows(
    columns: Floats,
    variables: Sequence[Variable],
    trials: Floats,
    index: pd.Index,
    weight_type: str | None,
    strict: bool,
    may_be_empty: bool = False,
) -> tuple[Ints | slice, Lost]:
    """The complete rows that have some weight, each as often as any frequency says.

    The weights are the second of the ``columns``, after the response.
    """
    weights = columns[:, 1]
    keep, lost = (weights != 0) & (trials != 0), Lost(0, 0, Counter())
    if not keep.all() or not np.isfinite(columns).all():
        own, counts = np.flatnonzero(keep), row_counts(weights[keep], weight_type)
        keep[own], lost = complete_rows(
            columns[own], variables, index[own], strict, may_be_empty, counts
        )
        lost = lost._replace(weightless=len(keep) - len(own))
    if weight_type == "frequency":
        return counted_rows(weights, keep, variables[1].name, index), lost
    return slice(None) if keep.all() else np.flatnonzero(keep), lost


def complete_rows(
    x: Floats,
    variables: Sequence[Variable],
    index: pd.Index,
    strict: bool,
    may_be_empty: bool = False,
    counts: Floats | None = None,
) -> tuple[Bools, Lost]:
    """The rows with no gap. Each of the others is lost once, or ``counts`` times."""
    is_gap = np.isnan(x)
    complete = ~is_gap.any(axis=1)
    check_columns(x, variables, index, strict, complete, may_be_empty)
    sizes = (np.ones(len(x)) if counts is None else counts)[~complete]
    each = zip(variables, sizes @ is_gap[~complete], strict=True)
    gaps = Counter({variable.name: round(size) for variable, size in each if size})
    return complete, Lost(round(sizes.sum()), 0, gaps)


def warn_of_loss(design: Design, advice: str = ADVICE) -> None:
    if design.n_missing > NOTABLE_LOSS * (design.n_missing + design.nobs):
        warn(f"{design.loss()} {advice}", DataWarning)
