"""Work on a response that every step of a fit would otherwise repeat."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar

from .._runtime.arrays import Floats

Result = TypeVar("Result")


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the last result of ``function(y, *shape)`` for as long as ``y`` lives.

    A response never changes, so the array's identity stands for its values.
    """
    known: dict[int, tuple[tuple[Hashable, ...], Any]] = {}

    @wraps(function)
    def recall(y: Floats, *shape: Hashable) -> Result:
        last = known.get(id(y))
        if last is None:
            weakref.finalize(y, known.pop, id(y), None)
        if last is None or last[0] != shape:
            known[id(y)] = last = shape, function(y, *shape)
        return last[1]

    return recall
