"""Whether a formula's bar leads to LAGR's modifiers, or to a random effect's groups."""

from typing import Any

import numpy as np

from ..data.columns import NUMBERS, as_floats, kind_of
from ..data.table import Table
from ..parse.syntax import parse_syntax

# What the summary says of ``y ~ (x | g)``, by whether it was read as LAGR.
LONE_BAR = {
    False: "The bar in brackets is a random effect. For LAGR, leave the brackets out.",
    True: "The bar is read as LAGR's. For a random effect, write (1 + x | g).",
}


def is_bracketed(formula: str) -> bool:
    """Whether the whole right side is one ``(x | u)``, which has two readings."""
    if "|" not in formula:
        return False
    local, mixed = parse_syntax(formula, varying=True), parse_syntax(formula)
    return local.modifiers is not None and mixed.modifiers is None


def has_modifiers(formula: str, data: Any, has_local_options: bool) -> bool:
    """``y ~ (x | g)`` is lme4's, unless the options or ``g`` itself rule that out."""
    syntax = parse_syntax(formula, varying=True)
    if syntax.modifiers is None:
        return False
    if not is_bracketed(formula) or has_local_options or syntax.modifiers.type == "+":
        return True
    table, name = Table(data), syntax.source(syntax.modifiers).strip("`")
    if name not in table:
        return not syntax.modifiers.args and not name.startswith(("C(", "factor("))
    column = table.column(name).dropna()
    if kind_of(column) not in NUMBERS:
        return kind_of(column) not in ("text", "category", "boolean")
    values = as_floats(column)
    return bool(np.any(values % 1)) or 2 * len(np.unique(values)) > len(values)
