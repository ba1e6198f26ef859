"""Plain state to a tree that JSON can hold, with its arrays beside it, and back.

A JSON object in the tree has one key, which says what it stands for. Tuples are lists.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._runtime.stored import CLASSES, NAMES, stored_fields
from . import parts
from .indexes import index_from_parts, index_parts, label_from_text, label_text


class UnknownPart(Exception):
    """A sound file holds something that only a later release can have written."""


@dataclass(eq=False)
class Record:
    """A stored object before it is built. Migrations change it in place."""

    name: str
    fields: dict[str, Any]


class Encoder:
    """``foreign`` is given whatever has no plain form."""

    def __init__(self, foreign: Callable[[Any], Any]) -> None:
        self.arrays: list[np.ndarray] = []
        self.foreign = foreign
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._objects = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value) is tuple:
            return [self(item) for item in value]
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            self.arrays.append(value)
            return self._remember(value, {"array": len(self.arrays) - 1})
        if type(value) in NAMES:
            fields = {name: self(item) for name, item in _fields(value).items()}
            self._remember(value, {"same": self._objects})
            self._objects += 1
            return {"object": [NAMES[type(value)], fields]}
        if isinstance(value, pd.Index):
            return {"index": self(index_parts(value))}
        if (text := label_text(value)) is not None:
            return {"label": text}
        if (pieces := parts.split(value)) is not None:
            return {"parts": self(pieces)}
        return self.foreign(value)

    def _remember(self, value: Any, reference: Any) -> Any:
        self._seen[id(value)] = value, reference  # Held, so that its id is not reused.
        return reference


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "_asdict"):
        return value._asdict()
    cls: type = type(value)
    return {name: getattr(value, name) for name in stored_fields(cls)}


class Decoder:
    """Reads a tree into plain values, with a `Record` for each stored object."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._records: list[Record] = []
        self._readers: dict[str, Callable[[Any], Any]] = {
            "object": self._record,
            "float": float,
            "array": arrays.__getitem__,
            "same": self._records.__getitem__,
            "index": lambda pieces: index_from_parts(self(pieces)),
            "label": lambda text: label_from_text(*text),
            "parts": lambda pieces: parts.join(*self(pieces)),
            "foreign": lambda value: value,
        }

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(self, node))
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind not in self._readers:
            raise UnknownPart(f"a value of the kind {kind!r}")
        return self._readers[kind](content)

    def _record(self, content: list[Any]) -> Record:
        name, fields = content
        record = Record(name, {key: self(item) for key, item in fields.items()})
        self._records.append(record)
        return record


def records_in(value: Any) -> list[Record]:
    """Each record once, and after all of the records that it holds."""
    found: dict[Record, None] = {}

    def visit(item: Any) -> None:
        if type(item) in (tuple, list, dict):
            for part in item.values() if type(item) is dict else item:
                visit(part)
        elif isinstance(item, Record) and item not in found:
            visit(tuple(item.fields.values()))
            found[item] = None

    visit(value)
    return list(found)


def build(value: Any, finish: Callable[[Any], Any]) -> Any:
    """Turn records into objects. ``finish`` sees each, and returns the one to use."""
    objects: dict[Record, Any] = {}

    def built(item: Any) -> Any:
        if type(item) is dict:
            return {key: built(part) for key, part in item.items()}
        if type(item) in (tuple, list):
            return type(item)(map(built, item))
        return objects[item] if isinstance(item, Record) else item

    for record in records_in(value):
        if record.name not in CLASSES:
            raise UnknownPart(f"the record {record.name!r}")
        cls = CLASSES[record.name]
        if unknown := record.fields.keys() - stored_fields(cls):
            raise UnknownPart(f"the field {min(unknown)!r} of {record.name}")
        fields = {key: built(item) for key, item in record.fields.items()}
        objects[record] = finish(cls(**fields))
    return built(value)
