"""From format version 2 to version 3."""

from __future__ import annotations

from collections.abc import Callable

from .codec import Record

UPGRADES: dict[str, Callable[[Record], None]] = {}
