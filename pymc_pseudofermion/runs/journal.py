"""A file of archives, one after another, that only grows.

Its owner keeps the length that is valid. What lies beyond that is moved to another file before
the next entry takes its place: a killed run leaves some, and so does a restored backup.
"""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import CheckpointError
from .archive import pack, reading, unpack, writing
from .trees import Tree

# Each archive follows its own length, a little-endian number of this many bytes.
_HEADER = 8


def _set_aside(path: Path, length: int) -> None:
    with open(path, "rb") as file, open(path.with_name(f"{path.name}.unused"), "ab") as unused:
        file.seek(length)
        unused.write(file.read())
        unused.flush()
        os.fsync(unused.fileno())


def append_entry(path: Path, length: int, tree: Tree) -> int:
    """Write `tree` after the first `length` bytes, and return the new length."""
    entry = io.BytesIO()
    pack(tree, entry)
    with writing(path), open(path, "ab") as file:
        if file.tell() > length:
            _set_aside(path, length)
            file.truncate(length)
        length += file.write(entry.tell().to_bytes(_HEADER, "little") + entry.getvalue())
        file.flush()
        os.fsync(file.fileno())
    return length


def _entries(path: Path, length: int, cure: str) -> Iterator[Tree]:
    with reading(path, cure), open(path, "rb") as file:
        while file.tell() < length:
            size = int.from_bytes(file.read(_HEADER), "little")
            if file.tell() + size > length:
                raise EOFError("an entry runs past the end")
            yield unpack(file.read(size), path)


def read_entries(path: Path, length: int, cure: str) -> list[Tree]:
    """Return the trees in the first `length` bytes, or raise `CheckpointError` with the `cure`."""
    return list(_entries(path, length, cure))


def whole_entries(path: Path) -> list[Tree]:
    """Return the trees before any damage, in a file of no known length that need not exist."""
    entries = []
    with suppress(CheckpointError, FileNotFoundError):
        for entry in _entries(path, path.stat().st_size, ""):
            entries.append(entry)
    return entries
