"""Saving, loading, pickling and copying, all through one encoding."""

from __future__ import annotations

import dataclasses
import importlib
import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._formula import Formula
from .._formula.safety import secured
from ..exceptions import LoadError
from . import archive
from .codec import Decoder, Encoder, build
from .migrations import VERSION, migrate

DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Savable(ABC):
    """A result that is rebuilt by calling its class with ``_asdict()``."""

    @abstractmethod
    def _asdict(self) -> dict[str, Any]: ...

    @abstractmethod
    def _formula_functions(self) -> dict[str, Any]:
        """What the formula borrowed from the caller: pickled, but never saved."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `nonparsel.load` reads.

        The file holds the training data: the rows and variables that the fit used.
        """
        encode = Encoder(_refuse)
        tree = encode(self)
        archive.write(Path(path).expanduser().resolve(), tree, encode.arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        encode = Encoder(lambda value: {"foreign": value})
        functions = {
            name: _Module(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self._formula_functions().items()
        }
        return restore, (VERSION, encode(self), encode.arrays, functions)


@dataclasses.dataclass(frozen=True)
class _Module:
    """A module that a formula uses, which pickles as an import."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def restore(
    version: int, tree: Any, arrays: list[np.ndarray], functions: dict[str, Any]
) -> Any:
    """Unpickle a result. Pickles name this function, so it cannot move."""
    archive.check_version(version, "This pickle")
    found = {
        name: importlib.import_module(value.name)
        if isinstance(value, _Module)
        else value
        for name, value in functions.items()
    }
    return _decode(version, tree, arrays, partial(dataclasses.replace, functions=found))


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Any:
    """Read a result that was written by its ``save`` method.

    No code in the file is run, beyond arithmetic and a fixed set of functions.

    Parameters
    ----------
    path : str or os.PathLike
    functions : dict, optional
        Stands in for whatever else the formula used. A key is the name of one of your
        functions, or the label of a whole expression, whose function is then called
        with that expression's columns. The error that asks for them names both.

    Raises
    ------
    LoadError
        If the file is foreign, damaged, too large or too new, or needs `functions`.

    Examples
    --------
    >>> import tempfile
    >>> from nonparsel import datasets, fit, load
    >>> result = fit("ozone ~ s(temperature)", data=datasets.load_ozone())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/ozone.nps")
    ...     load(f"{folder}/ozone.nps").selected
    ['s(temperature)']
    """
    path = Path(path).expanduser()
    try:
        secure = partial(secured, supplied=dict(functions or {}))
        result = _decode(*archive.read(path), secure)
    except LoadError:
        raise
    except DAMAGE as error:
        raise LoadError(f"{path} is truncated or damaged ({error}).") from error
    if not isinstance(result, Savable):
        raise LoadError(f"{path} is damaged: it holds no result.")
    return result


def _decode(
    version: int,
    tree: Any,
    arrays: list[np.ndarray],
    mend: Callable[[Formula], Formula],
) -> Any:
    root = Decoder(arrays)(tree)
    migrate(root, version)
    return build(root, lambda x: mend(x) if isinstance(x, Formula) else x)


def _refuse(value: Any) -> Any:
    raise TypeError(
        f"Cannot save {value!r}, of type {type(value).__name__}. If it is a row label, "
        "give the data an index of numbers, text or dates, and fit again."
    )
