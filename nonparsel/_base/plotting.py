"""Pick one of a result's kinds of plot."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from .._runtime.parallel import single_threaded_blas
from .options import error_rate, flag, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_kind(
    plots: Mapping[str, Callable[..., Figure]],
    kind: str | None,
    options: dict[str, Any],
) -> Figure:
    """The figure of this kind; by default, of the first."""
    kind = next(iter(plots)) if kind is None else one_of("kind", kind, plots)
    known = inspect.signature(plots[kind]).parameters
    for option in options:
        if option not in known:
            rest = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise TypeError(f"The plot {kind!r} has no option {option!r}. {rest}")
    if "alpha" in options:
        error_rate(options["alpha"])
    if "simultaneous" in options:
        flag("simultaneous", options["simultaneous"])
    with single_threaded_blas():
        return plots[kind](**options)
