"""The file: an uncompressed ZIP of one JSON manifest and the arrays' raw bytes.

With no compression, reading takes no more memory than the file's own size.
"""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..exceptions import LoadError
from .migrations import VERSION

FORMAT = "nonparsel result"
MANIFEST = "nonparsel.json"
LARGEST_MANIFEST = 1 << 29
DTYPES = {"|b1", "|i1", "|u1", "<f2", "<f4", "<f8"} | {
    f"<{k}{n}" for k in "iu" for n in "248"
}


def write(path: Path, tree: Any, arrays: list[np.ndarray]) -> None:
    """Write beside ``path`` and rename, so that it is never half written."""
    arrays = [a.astype(a.dtype.newbyteorder("<"), copy=False) for a in arrays]
    orders = ["F" if a.flags.f_contiguous and a.ndim > 1 else "C" for a in arrays]
    layouts = [[a.dtype.str, a.shape, o] for a, o in zip(arrays, orders, strict=True)]
    manifest = {"format": FORMAT, "version": VERSION, "arrays": layouts, "result": tree}
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":"))
    if len(text) > LARGEST_MANIFEST:
        raise ValueError(
            "The result's row labels are too large to save: reset the index."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        # Over an existing file, the draft is its owner's alone until it is whole.
        mode = 0o600 & path.stat().st_mode if path.exists() else 0o666
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(MANIFEST), text)
                with archive.open(
                    zipfile.ZipInfo("arrays"), "w", force_zip64=True
                ) as member:
                    for array, order in zip(arrays, orders, strict=True):
                        member.write(array.tobytes("F" if order == "F" else "C"))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            _copy_access(path.stat(), draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    mode = old.st_mode
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # Another group must not gain the old one's rights.
            mode &= ~0o070
    draft.chmod(mode)


def read(path: Path) -> tuple[int, Any, list[np.ndarray]]:
    """The format's version, the tree and the arrays."""
    size = path.stat().st_size
    if size > _memory():
        raise LoadError(f"{path} is too large to load: {size / 1e9:,.0f} GB.")
    with path.open("rb") as file:
        if MANIFEST.encode() not in file.read(64):
            raise LoadError(f"{path} is not a result saved by nonparsel.")
        with reading(path):
            return _unpack(file, size, path)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Damage can make a decoder fail in any way at all."""
    try:
        yield
    except LoadError, Warning:
        raise
    except Exception as error:
        raise LoadError(f"{path} is truncated or damaged ({error}).") from error


def _unpack(file: BinaryIO, size: int, path: Path) -> tuple[int, Any, list[np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            limit = min(size, LARGEST_MANIFEST) if member.filename == MANIFEST else size
            if member.file_size > limit:
                raise LoadError(f"{path} holds a part that is too large to be its own.")
        manifest = json.loads(archive.open(MANIFEST).read(size))
        if manifest["format"] != FORMAT:
            raise LoadError(f"{path} is not a result saved by nonparsel.")
        check_version(manifest["version"], str(path))
        layouts = manifest["arrays"]
        lengths = [_length(dtype, shape) for dtype, shape, _ in layouts]
        if sum(lengths) != archive.getinfo("arrays").file_size:
            raise LoadError(
                f"{path} is damaged: its arrays are too large or too small."
            )
        with archive.open("arrays") as data:
            arrays = [
                np.frombuffer(bytearray(data.read(length)), dtype).reshape(
                    shape, order=order
                )
                for length, (dtype, shape, order) in zip(lengths, layouts, strict=True)
            ]
    return manifest["version"], manifest["result"], arrays


def check_version(version: int, source: str) -> None:
    if version > VERSION:
        raise LoadError(
            f"{source} was saved by a newer nonparsel, in format version {version}; "
            f"this one reads up to version {VERSION}. Upgrade nonparsel."
        )


def _length(dtype: str, shape: list[int]) -> int:
    if dtype not in DTYPES or not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError("an array has an unknown type or shape")
    return math.prod(shape) * np.dtype(dtype).itemsize


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except AttributeError, ValueError:
        return math.inf
