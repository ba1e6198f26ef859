"""The classes that a saved result may hold, by the names that they have in a file."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import cache

CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}


def stored[Class: type](name: str) -> Callable[[Class], Class]:
    """Let a result, frozen dataclass or named tuple be saved under this name.

    The name and the fields are then part of the file format, so a change to either
    needs a migration in ``_saving``.
    """

    def register(cls: Class) -> Class:
        CLASSES[name], NAMES[cls] = cls, name
        return cls

    return register


@cache
def stored_fields(cls: type) -> tuple[str, ...]:
    """The fields that a file holds: the class's arguments, less any that opt out."""
    if dataclasses.is_dataclass(cls):
        fields = dataclasses.fields(cls)
        return tuple(f.name for f in fields if f.metadata.get("stored", True))
    arguments = inspect.signature(cls).parameters.values()
    return tuple(a.name for a in arguments if a.kind is not a.KEYWORD_ONLY)
