"""Find the user's frame, for the names in a formula and the place of a warning."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

# Packages that call us on the user's behalf.
GO_BETWEENS = {
    *("nonparsel", "sklearn", "imblearn", "joblib", "dask", "distributed"),
    *("concurrent", "multiprocessing", "threading", "runpy", "contextlib", "functools"),
}

_carried: ContextVar[Mapping[str, Any] | None] = ContextVar("names", default=None)


def _outside() -> tuple[FrameType | None, int]:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame is not None:
        names = frame.f_globals
        module = getattr(names.get("__spec__"), "name", names.get("__name__"))
        if str(module).partition(".")[0] not in GO_BETWEENS:
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_scope() -> Mapping[str, Any]:
    """The user's names. In a worker there are only those that were carried there."""
    frame, _ = _outside()
    own = () if frame is None else (frame.f_locals, frame.f_globals)
    return ChainMap(*own, dict(_carried.get() or {}))


@contextmanager
def carrying(names: Mapping[str, Any]) -> Iterator[None]:
    """Let `caller_scope` fall back on these names."""
    token = _carried.set(names)
    try:
        yield
    finally:
        _carried.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_outside()[1])
