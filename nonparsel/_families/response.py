"""What was observed in each row, for a family to read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._formula import Design, WideDesign
from .._runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Response:
    """``values`` are measurements, counts, shares of trials, or times.

    A time has an ``event``, which is False if it was censored. Its row may be at risk
    only after an ``entry``, and beside only the rows of its ``stratum``. The scores of
    such rows are summed within any ``cluster``. A quantile's fit gives each row a
    ``spread``, the unit of its residual. Trials are among the row weights.
    """

    values: Floats
    event: Bools | None = None
    spread: Floats | None = None
    entry: Floats | None = None
    stratum: Ints | None = None
    cluster: Ints | None = None

    @classmethod
    def of(cls, design: Design | WideDesign, spread: Floats | None = None) -> Response:
        found = cls(design.y, design.event, spread, design.entry, design.stratum)
        return replace(found, cluster=design.groups) if found.is_divided else found

    def __len__(self) -> int:
        return len(self.values)

    @property
    def events(self) -> Bools:
        """Those of a response that has them."""
        assert self.event is not None
        return self.event

    @property
    def is_divided(self) -> bool:
        """Whether strata or late entry keep some rows out of others' risk sets."""
        return self.entry is not None or self.stratum is not None

    @property
    def varies(self) -> bool:
        mixed = self.event is not None and 0 < self.event.sum() < len(self)
        return bool(mixed or np.ptp(self.values) > 0)

    def take(self, rows: Ints | Bools | slice) -> Response:
        parts: list[Any] = [getattr(self, field.name) for field in fields(self)]
        parts = [None if part is None else part[rows] for part in parts]
        return Response(*parts)

    def cached[Result](
        self, function: Callable[..., Result], *shape: Hashable
    ) -> Result:
        """``function(self, *shape)``, which every step of a fit would else repeat."""
        last = self._results.get(function)
        if last is None or last[0] != shape:
            self._results[function] = last = shape, function(self, *shape)
        return last[1]

    @cached_property
    def _results(self) -> dict[Any, tuple[tuple[Hashable, ...], Any]]:
        return {}
