"""Draw a share for each term."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import GREY, INK, distinct_labels, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS = 30


def draw_shares(shares: pd.Series, kept: Collection[str], xlabel: str) -> Figure:
    """Bars from the largest down, coloured where the fit itself keeps the term."""
    shown = shares.sort_values(ascending=False, kind="stable").iloc[:MOST_BARS]
    if len(shares) > MOST_BARS:  # Never kept, they would be an arbitrary few.
        shown = shown.iloc[: max(int((shown > 0).sum()), 1)]
    figure, (ax,) = panels(1, size=(4.2, 0.9 + 0.17 * len(shown)))
    colours = [INK if label in kept else GREY for label in shown.index]
    ax.barh(range(len(shown)), shown.to_numpy(), color=colours, height=0.65)
    ax.set_yticks(range(len(shown)), distinct_labels(shown.index, 44))
    ax.invert_yaxis()
    ax.set(xlim=(0, 1), xlabel=xlabel)
    rest = f"; top {len(shown)} of {len(shares):,}" if len(shares) > len(shown) else ""
    ax.set_title(f"Blue: kept by the fit itself{rest}", fontsize="medium", loc="left")
    return figure
