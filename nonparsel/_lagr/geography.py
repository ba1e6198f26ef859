"""What a GeoDataFrame adds to a fit: its metric, and its polygons for the maps."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formula import Design, Formula, WideDesign
from .._formula.data.geometry import Geometry, Outlines, shapes_in
from .._formula.data.table import Table
from .._runtime.stored import stored
from .space import distinct

# Two modifiers are the map's coordinates if each has this correlation with one of the
# centroids'. Another projection of the same places still reaches it.
SAME_MAP = 0.95


@stored("LAGRAreas")
class Areas(NamedTuple):
    """A polygon for each distinct value of the two modifiers at ``axes``, in order."""

    axes: tuple[int, int]
    outlines: Outlines


def implied_metric(formula: Formula) -> str:
    if formula.geometry is None:
        return "euclidean"
    if len(formula.modifiers) > 2:  # A time, say, is not in the map's units.
        return "scaled"
    return "haversine" if formula.geometry.is_geographic else "euclidean"


def find_areas(data: Any, wide: WideDesign, design: Design) -> Areas | None:
    """The rows' polygons, if the data has them and two modifiers place them."""
    formula = design.formula
    name = formula.geometry and formula.geometry.name
    found = shapes_in(Table(data), name) if isinstance(data, pd.DataFrame) else None
    if found is None:
        return None
    geometry = formula.geometry or Geometry.of(*found)
    shapes, modifiers = found[1][wide.complete_rows()], design.x[:, formula.modifiers]
    centroids = geometry.centroids(shapes)
    with np.errstate(all="ignore"):
        alike = np.abs(np.corrcoef(modifiers.T, centroids.T)[:-2, -2:]) > SAME_MAP
    for a, b in permutations(range(modifiers.shape[1]), 2):
        if alike[a, 0] and alike[b, 1]:
            places = distinct(modifiers[:, [a, b]])[1]
            first = np.unique(places, return_index=True)[1]
            outlines = Outlines.of(geometry, shapes[first])
            return outlines and Areas((a, b), outlines)
    return None
