"""Plain state to a tree that JSON can hold, with its arrays beside it, and back.

A JSON object in the tree has one key, which says what it stands for. Tuples are lists.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._stored import CLASSES, NAMES
from .indexes import index_from_parts, index_parts, label_from_text, label_text


class Encoder:
    """``foreign`` is given whatever has no plain form."""

    def __init__(self, foreign: Callable[[Any], Any]) -> None:
        self.arrays: list[np.ndarray] = []
        self.foreign = foreign
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._objects = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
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
        return self.foreign(value)

    def _remember(self, value: Any, reference: Any) -> Any:
        self._seen[id(value)] = value, reference  # Held, so that its id is not reused.
        return reference


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        found = dataclasses.fields(value)
        return {
            f.name: getattr(value, f.name)
            for f in found
            if f.metadata.get("stored", True)
        }
    return value._asdict()


class Decoder:
    """``finish`` sees each object as it is built, and returns the one to use."""

    def __init__(self, arrays: list[np.ndarray], finish: Callable[[Any], Any]) -> None:
        self.arrays = arrays
        self.finish = finish
        self._objects: list[Any] = []

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(self, node))
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "object":
            name, fields = content
            built = CLASSES[name](**{key: self(item) for key, item in fields.items()})
            self._objects.append(self.finish(built))
            return self._objects[-1]
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "array": self.arrays.__getitem__,
            "same": self._objects.__getitem__,
            "index": lambda parts: index_from_parts(self(parts)),
            "label": lambda text: label_from_text(*text),
            "foreign": lambda value: value,
        }
        return readers[kind](content)
