"""Trees of dicts, lists, numbers and arrays, stored atomically as JSON and arrays in one zip."""

import io
import json
import math
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from ..errors import CheckpointError
from .trees import Tree

T = TypeVar("T")

FORMAT = 3
# Windows neither replaces a file that is being read, nor reads one that is being replaced.
_SECONDS_OF_WAITING = (0.01, 0.03, 0.1, 0.3, 0.6)
# What zipfile, json and NumPy raise on bytes that have changed.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class FileInUse(CheckpointError):
    """A file could not be replaced, as on Windows while another program has it open."""


def _patiently(action: Callable[[], T]) -> T:
    for seconds in _SECONDS_OF_WAITING:
        with suppress(PermissionError):
            return action()
        time.sleep(seconds)
    return action()


def _replace(draft: Path, path: Path) -> None:
    try:
        _patiently(lambda: os.replace(draft, path))
    except PermissionError as error:
        raise FileInUse(
            f"Cannot replace {path}: {error.strerror}. What was saved before is whole. Close any "
            "program that has it open."
        ) from error


def _to_json(node: object, arrays: list[np.ndarray]) -> object:
    if isinstance(node, dict):
        return {key: _to_json(value, arrays) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_to_json(value, arrays) for value in node]
    if isinstance(node, np.ndarray):
        arrays.append(node)
        return {"$array": f"{len(arrays) - 1}.npy"}
    node = node.item() if isinstance(node, np.generic) else node
    return {"$float": str(node)} if isinstance(node, float) and not math.isfinite(node) else node


def _sync_folder(folder: Path) -> None:
    # Not every system can.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def pack(tree: Tree, file: IO[bytes]) -> None:
    arrays: list[np.ndarray] = []
    text = json.dumps(_to_json({"format": FORMAT, **tree}, arrays), allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("tree.json", text)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def unpack(content: bytes, path: Path) -> Tree:
    """Return what `pack` wrote into a part of `path`. Call it within `reading`."""

    def from_json(node: Tree) -> object:
        if "$array" in node:
            # Reading a member whole checks its CRC before any of it is interpreted.
            return np.load(io.BytesIO(archive.read(node["$array"])), allow_pickle=False)
        return float(node["$float"]) if "$float" in node else node

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        tree = json.loads(archive.read("tree.json"), object_hook=from_json)
    if (version := int(tree["format"])) > FORMAT:
        raise CheckpointError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade "
            "pymc-pseudofermion."
        )
    return dict(tree)


@contextmanager
def reading(path: Path, cure: str) -> Iterator[None]:
    """Turn a failure to read `path` into a `CheckpointError`, with the `cure` for damage."""
    try:
        yield
    except CheckpointError:
        raise
    except PermissionError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. Make it readable.") from error
    except _DAMAGE as error:
        raise CheckpointError(f"{path} is damaged ({error}). {cure}") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a `CheckpointError`."""
    try:
        yield
    except OSError as error:
        raise CheckpointError(
            f"Cannot write {path}: {error.strerror or error}. What was saved before is whole. Make "
            "room on the disk or make the folder writable, and repeat the call to resume."
        ) from error


def write_archive(path: Path, tree: Tree) -> None:
    """Replace `path` by a complete file, or leave it as it was and raise `CheckpointError`."""
    draft = path.with_name(f"{path.name}.tmp")
    try:
        with writing(path):
            with open(draft, "wb") as file:
                pack(tree, file)
                file.flush()
                os.fsync(file.fileno())
            _replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(path.parent)


def read_archive(path: Path, cure: str) -> Tree:
    """Return what `write_archive` stored, or raise `CheckpointError` with the `cure` for damage."""
    with reading(path, cure):
        return unpack(_patiently(path.read_bytes), path)
