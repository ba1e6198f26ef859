"""A fit's random effects: at rows, and as tables."""

import itertools

import numpy as np
import pandas as pd

from ..._formula import Cells, Design
from ..._formula.newdata.recovery import as_column
from ..._runtime.arrays import Floats
from ..state import Mixed


class RandomEffects:
    """Of a fit that may have none. A row in a new group has effects of zero."""

    def __init__(self, design: Design, mixed: Mixed | None) -> None:
        self.formula, self.mixed = design.formula, mixed
        self.cells = [design.cells(term) for term in self.formula.random]
        self.effects = mixed.effects if mixed else ()
        roots = mixed.covariance.roots if mixed else ()
        #: One for each random term, and then any for the level of ``groups``.
        self.covariances = [r @ r.T * mixed.dispersion for r in roots if mixed]

    @property
    def variables(self) -> list[int]:
        """Positions of those that they read."""
        slopes = [j for t in self.formula.random for p in t.effects for j in p]
        return list(dict.fromkeys(slopes + self.formula.grouping))

    def parts(self, x: Floats) -> dict[str, Floats]:
        return {
            cells.term.label: at_rows(cells, effects, x)
            for cells, effects in zip(self.cells, self.effects, strict=True)
        }

    def total(self, x: Floats) -> Floats:
        return sum(self.parts(x).values(), np.zeros(len(x)))

    def unknown_variance(self, x: Floats) -> Floats:
        """Of the effects of each row's new groups."""
        total = np.zeros(len(x))
        for cells, covariance in zip(self.cells, self.covariances, strict=False):
            values = cells.values(x)
            total += (cells.codes(x) < 0) * (values @ covariance * values).sum(axis=1)
        return total

    def tables(self, values: tuple[Floats, ...]) -> dict[str, pd.DataFrame]:
        """For each grouping, its groups by their effects."""
        tables: dict[str, list[pd.DataFrame]] = {}
        for cells, own in zip(self.cells, values, strict=True):
            table = pd.DataFrame(own, self._groups(cells), cells.effects, copy=True)
            tables.setdefault(cells.name, []).append(table)
        return {name: pd.concat(parts, axis=1) for name, parts in tables.items()}

    def components(self) -> dict[str, float]:
        """Standard deviations and correlations, by name."""
        named = [(cells.name, cells.effects) for cells in self.cells]
        if self.formula.groups is not None:
            named.append((self.formula.groups.name, ("Intercept",)))
        found = {}
        for (group, effects), covariance in zip(named, self.covariances, strict=False):
            sizes = np.sqrt(covariance.diagonal())
            for effect, size in zip(effects, sizes.tolist(), strict=True):
                found[f"sd({effect} | {group})"] = size
            for a, b in itertools.combinations(range(len(effects)), 2):
                both = sizes[a] * sizes[b]
                name = f"cor({effects[a]}, {effects[b]} | {group})"
                found[name] = float(covariance[a, b] / both) if both else np.nan
        return found

    def _groups(self, cells: Cells) -> pd.Index:
        """Their levels as the data had them; of several factors, joined by colons."""
        records = {record.name: record for record in self.formula.inputs}
        variables = [self.formula.variables[j] for j in cells.term.factors]
        if len(variables) == 1:
            codes, record = cells.levels[0].astype(float), records.get(cells.name)
            column = as_column(variables[0], codes, record)
            return pd.Index(column.tolist(), name=cells.name)
        levels = [
            np.array(variable.levels, dtype=object)[codes]
            for variable, codes in zip(variables, cells.levels, strict=True)
        ]
        return pd.Index(list(map(":".join, zip(*levels, strict=True))), name=cells.name)


def at_rows(cells: Cells, effects: Floats, x: Floats) -> Floats:
    """``effects`` is groups by effects, and may have an axis of draws after those."""
    codes = cells.codes(x)
    values = np.where(codes[:, None] < 0, 0.0, cells.values(x))
    return np.einsum("ij,ij...->i...", values, effects[codes])
