"""Each kept term's shape, and the scale on which it is smooth, in a word."""

import numpy as np

from ..._formula import Formula
from ..._smooths.tables import Grid, NodeTable
from ..._smooths.tensor_products import Component
from ..state import COSSOState

# A curve that spends as much as a parabola is not called straight.
PARABOLA_EDF = 2


def shapes_and_scales(
    formula: Formula, state: COSSOState
) -> list[tuple[str | None, ...]]:
    found: list[tuple[str | None, ...]] = [(None, None)] * len(formula.terms)
    basis, fit = state.basis, state.fit
    for j in state.terms.tolist():
        own = np.flatnonzero((basis.owners == j) & (fit.theta > 0)).tolist()
        sizes = {
            k: np.sum(basis.components[k].variances @ fit.beta[basis.layout[k]] ** 2)
            for k in own
            if basis.components[k].is_smooth
        }
        scale = (
            _scale(basis.components[max(sizes, key=sizes.__getitem__)])
            if sizes
            else None
        )
        first, *others = basis.components[own[0]].margins
        # A pool bends every curve a little, whether or not the data ask for it.
        nearly = (
            isinstance(first, NodeTable)
            and isinstance(first.grid, Grid)
            and first.grid.beyond == "straight"
            and not others
        )
        nearly = nearly and state.edf[j] < PARABOLA_EDF
        if formula.terms[j].surface:
            found[j] = "surface", "distance"
        elif not sizes and formula.fixed_in(formula.terms[j]):
            found[j] = "curved", "fixed"
        elif sizes and not (nearly and state.in_pools[list(sizes)].all()):
            found[j] = "curved", scale
        elif all(formula.variables[v].is_factor for v in formula.terms[j].variables):
            found[j] = "levels", None
        else:
            found[j] = "straight", None
    return found


def _scale(component: Component) -> str:
    shapes = {m.shape for m in component.margins if isinstance(m, NodeTable)}
    return (
        "ranks"
        if shapes & {"rough", "ends"}
        else "quantiles"
        if "quantiles" in shapes
        else "range"
    )
