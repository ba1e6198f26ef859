"""From format version 2 to version 3."""

from __future__ import annotations

from .codec import Record


def _random_term(term: Record) -> None:
    term.fields["levels"] = ()


UPGRADES = {"RandomTerm": _random_term}
