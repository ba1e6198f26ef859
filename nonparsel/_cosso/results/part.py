"""What each part of a result is made from."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..._formula import Design
from ..state import COSSOSettings, COSSOState


@dataclass(frozen=True, eq=False)
class Part:
    """It holds the fit and never the result, so that the two make no cycle."""

    design: Design
    settings: COSSOSettings
    state: COSSOState

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(self.design.formula.labels, name="term")

    @cached_property
    def kept(self) -> list[int]:
        return sorted({*self.state.terms.tolist(), *self.settings.keep})
