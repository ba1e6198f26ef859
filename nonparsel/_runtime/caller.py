"""Find the user's frame, for the names in a formula and the place of a warning."""

from __future__ import annotations

import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def _outside() -> tuple[FrameType, int]:
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nonparsel."):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_scope() -> Mapping[str, Any]:
    frame, _ = _outside()
    return ChainMap(frame.f_locals, frame.f_globals)


def warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_outside()[1])
