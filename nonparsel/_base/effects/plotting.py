"""Pick one of a result's kinds of plot, and check its options."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ..._formula.spec import find_labels
from ..._inference import Draws
from ..._reporting.axis import XSCALES, impose_xscale
from ..._reporting.canvas import drawing_on
from ..._runtime.parallel import single_threaded_blas
from ..options import count, error_rate, flag, one_of
from .curves import Limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every kind of plot takes these.
PLACEMENT = ("ax", "figsize", "xscale")
CHECKS: dict[str, Callable[[Any], Any]] = {
    "alpha": error_rate,
    "points": partial(count, "points", at_least=2),
    **{name: partial(flag, name) for name in ("simultaneous", "sharey", "combine")},
}


def draw_kind(
    plots: Mapping[str, Callable[..., Figure]],
    kind: str | None,
    options: dict[str, Any],
) -> Figure:
    """The figure of this kind; by default, of the first."""
    kind = next(iter(plots)) if kind is None else one_of("kind", kind, plots)
    unset = [name for name in ("terms", "sharey") if options.get(name) is None]
    own = {k: v for k, v in options.items() if k not in (*PLACEMENT, *unset)}
    known = dict.fromkeys([*inspect.signature(plots[kind]).parameters, *PLACEMENT])
    for option, value in own.items():
        if option not in known:
            raise TypeError(
                f"The plot {kind!r} has no option {option!r}. Its options are "
                f"{', '.join(known)}."
            )
        if option in CHECKS:
            CHECKS[option](value)
    ax, figsize, xscale = map(options.get, PLACEMENT)
    xscale = one_of("xscale", xscale, XSCALES)
    with single_threaded_blas(), drawing_on(ax, figsize, xscale) as axes:
        figure = plots[kind](**own)
        impose_xscale(axes)
    return figure


def banded(plot: Callable[..., Figure], draws: Draws) -> Callable[..., Figure]:
    """A plot that takes `Limits` first, as one that takes their options."""

    def draw(alpha: float = 0.05, simultaneous: bool = False, **options: Any) -> Figure:
        return plot(Limits(draws, alpha, simultaneous), **options)

    own = list(inspect.signature(plot).parameters.values())[1:]
    added = list(inspect.signature(draw).parameters.values())[:-1]
    vars(draw)["__signature__"] = inspect.Signature([*own, *added])
    return draw


def rows_of(table: Any, terms: Sequence[str] | None) -> Any:
    """The rows for these terms, of a table or series that is indexed by label."""
    if terms is None:
        return table
    return table.iloc[list(find_labels(terms, table.index.tolist(), "terms"))]
