"""Saving, loading, pickling and copying, all through one encoding."""

import dataclasses
import importlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial, singledispatch
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._formula import Formula
from .._formula.evaluate.substitution import secured
from .._runtime.caller import warn
from ..exceptions import DataWarning, LoadError
from . import archive
from .codec import Decoder, Encoder, UnknownPart, build
from .migrations import VERSION, migrate


class Savable(ABC):
    """A result that is rebuilt by calling its class with ``_asdict()``."""

    @abstractmethod
    def _asdict(self) -> dict[str, Any]: ...

    @abstractmethod
    def _formula_functions(self) -> dict[str, Any]:
        """What the formula borrowed from the caller: pickled, but never saved."""

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the result to one file, which `nonparsel.load` reads.

        Parameters
        ----------
        path : str or os.PathLike
        data : bool
            Whether the file holds the rows that were fitted. Without them, a COSSO fit
            still gives its summary, predictions, intervals and plots of terms.
        """
        if not isinstance(data, bool | np.bool_):
            raise TypeError(f"data must be True or False, not {type(data).__name__}.")
        as_text: set[str] = set()

        def label(value: Any) -> Any:
            """Only a row label or a level can have a class of the user's own."""
            plain: Any
            for plain in (tuple, int, float):
                if isinstance(value, plain):
                    return encode(plain(value))
            if isinstance(value, Enum) and isinstance(value, str):
                return encode(value.value)
            as_text.add(type(value).__name__)
            return str(value)

        encode = Encoder(label)
        tree = encode(self if data else without_rows(self))
        try:
            Decoder(encode.arrays)(tree)
        except Exception as error:
            raise TypeError(
                f"This result could not be loaded again: {error}."
            ) from error
        archive.write(Path(path).expanduser().resolve(), tree, encode.arrays)
        if as_text:
            warn(
                f"Labels of the type {', '.join(sorted(as_text))} were saved as text, "
                "since a file holds no classes.",
                DataWarning,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        encode = Encoder(lambda value: {"foreign": value})
        functions = {
            name: _Module(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self._formula_functions().items()
        }
        return restore, (VERSION, encode(self), encode.arrays, functions)


@singledispatch
def without_rows(result: Savable) -> Savable:
    """The result with none of its fitted rows. A method that can do so registers."""
    raise ValueError(
        "Only a COSSO fit can be saved with data=False. This result is worked out from "
        "its rows each time that it is used."
    )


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
    mend = partial(dataclasses.replace, functions=found)
    return _decode(version, tree, arrays, mend, "This pickle")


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
        functions, or the text of a part of an expression, whose function is then called
        with that part's columns. The error that asks for them names each.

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
    secure = partial(secured, supplied=dict(functions or {}))
    content = archive.read(path)
    with archive.reading(path):
        result = _decode(*content, secure, str(path))
    if not isinstance(result, Savable):
        raise LoadError(f"{path} is damaged: it holds no result.")
    return result


def _decode(
    version: int,
    tree: Any,
    arrays: list[np.ndarray],
    mend: Callable[[Formula], Formula],
    source: str,
) -> Any:
    try:
        root = Decoder(arrays)(tree)
        migrate(root, version)
        return build(root, lambda x: mend(x) if isinstance(x, Formula) else x)
    except UnknownPart as part:
        raise LoadError(
            f"{source} was saved by a newer nonparsel: this one does not know {part}. "
            "Upgrade nonparsel."
        ) from None
