"""Tidy tables to summaries and figures. Matplotlib is imported on the first plot."""

from .axis import grid_over, stretch_axis
from .canvas import (
    ACCENT,
    DIVERGING,
    GREY,
    INK,
    MOST_PANELS,
    along,
    literal,
    log_axis,
    panels,
    plain_numbers,
    say,
)
from .diagnostics import draw_diagnostics
from .effects import Effect, draw_effects
from .paths import draw_criterion, draw_lines
from .residuals import Partial
from .shares import draw_shares
from .summary import Fact, Summary

__all__ = [
    "ACCENT",
    "DIVERGING",
    "GREY",
    "INK",
    "MOST_PANELS",
    "Effect",
    "Fact",
    "Partial",
    "Summary",
    "along",
    "draw_criterion",
    "draw_diagnostics",
    "draw_effects",
    "draw_lines",
    "draw_shares",
    "grid_over",
    "literal",
    "log_axis",
    "panels",
    "plain_numbers",
    "say",
    "stretch_axis",
]
