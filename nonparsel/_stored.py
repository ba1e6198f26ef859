"""The classes that a saved result may hold, under names that never change."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}


def stored(name: str) -> Callable[[Class], Class]:
    """Let a result, frozen dataclass or named tuple be saved under this name.

    The name and the fields are then part of the file format. A new field needs a
    default, and any other change needs a new format version with a migration.
    """

    def register(cls: Class) -> Class:
        CLASSES[name], NAMES[cls] = cls, name
        return cls

    return register
