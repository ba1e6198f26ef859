"""From format version 2 to version 3."""

from __future__ import annotations

import numpy as np

from .codec import Record


def _random_term(term: Record) -> None:
    term.fields["levels"] = ()


def _design(design: Record) -> None:
    """A censored time had a minus sign, as -0.0 does."""
    fields = design.fields
    fields["event"] = None
    if fields["formula"].fields["response"].fields["kind"] == "survival":
        fields |= {"y": np.abs(fields["y"]), "event": ~np.signbit(fields["y"])}


def _mixed(mixed: Record) -> None:
    mixed.fields["laplace_dispersion"] = mixed.fields.pop("tilted")


UPGRADES = {"COSSOMixed": _mixed, "Design": _design, "RandomTerm": _random_term}
