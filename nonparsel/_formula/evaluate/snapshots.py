"""What a formula borrows from its caller, held as it was at the fit."""

import copy
import datetime as dt
import dis
import pickle
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

SCALARS = (
    *(type(None), bool, int, float, str, bytes, np.bool_, np.integer, np.floating),
    *(dt.date, dt.time, dt.timedelta, pd.Period, pd.Interval, type(pd.NA)),
)
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_plain(value: Any) -> bool:
    """Whether it is data, which a file can hold."""
    if type(value) is dict:
        return is_plain(list(value.items()))
    if type(value) in (list, tuple, set, frozenset):
        return all(map(is_plain, value))
    if isinstance(value, pd.Series):
        return is_plain(value.index) and is_plain(pd.Index(value))
    if isinstance(value, pd.Index | np.ndarray):
        return value.dtype.kind in "biuf" or (
            value.ndim == 1 and is_plain(pd.Index(value).tolist())
        )
    return isinstance(value, SCALARS)


def snapshot(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """A copy that later changes to the caller's variables cannot reach."""
    if isinstance(value, FunctionType):
        if value in within or value.__code__.co_filename.startswith(LIBRARIES):
            return value
        used = _variables_of(value).items()
        held = {name: snapshot(item, (*within, value)) for name, item in used}
        return Pinned(value, held) if held else value
    try:
        return copy.deepcopy(value)
    except Exception:  # Modules, connections and the like can only be shared.
        return value


class Pinned:
    """A user's function, with the variables that it reads held at given values.

    Pickles name this class, so it cannot move.
    """

    def __init__(self, function: FunctionType, values: Mapping[str, Any]) -> None:
        self.function, self.values = function, values

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._copy(*args, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__name__":
            raise AttributeError(name)
        return getattr(self.function, name)

    def __deepcopy__(self, memo: Any) -> Pinned:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        values = {k: v for k, v in self.values.items() if can_pickle(v)}
        return Pinned, (self.function, values)

    @cached_property
    def _copy(self) -> FunctionType:
        old, values = self.function, self.values
        cells = zip(old.__code__.co_freevars, old.__closure__ or (), strict=True)
        new = FunctionType(
            old.__code__,
            {**old.__globals__, **values},
            old.__name__,
            old.__defaults__,
            tuple(CellType(values[k]) if k in values else cell for k, cell in cells),
        )
        new.__kwdefaults__ = old.__kwdefaults__
        return new


def can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def _variables_of(function: FunctionType) -> dict[str, Any]:
    code, known = function.__code__, function.__globals__
    found = {name: known[name] for name in _global_names(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            found[name] = cell.cell_contents
    return {k: v for k, v in found.items() if not isinstance(v, ModuleType | type)}


def _global_names(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield step.argval
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)
