"""A file of archives, one after another, that only grows.

Its owner keeps the length that is valid. Whatever a killed run left beyond that is overwritten.
"""

import io
import os
from pathlib import Path

from .archive import pack, reading, unpack, writing
from .trees import Tree

# Each archive follows its own length, a little-endian number of this many bytes.
_HEADER = 8


def append_entry(path: Path, length: int, tree: Tree) -> int:
    """Write `tree` after the first `length` bytes, and return the new length."""
    entry = io.BytesIO()
    pack(tree, entry)
    with writing(path), open(path, "ab") as file:
        file.truncate(length)
        length += file.write(entry.tell().to_bytes(_HEADER, "little") + entry.getvalue())
        file.flush()
        os.fsync(file.fileno())
    return length


def read_entries(path: Path, length: int, cure: str) -> list[Tree]:
    """Return the trees in the first `length` bytes, or raise `CheckpointError` with the `cure`."""
    entries = []
    with reading(path, cure), open(path, "rb") as file:
        while file.tell() < length:
            size = int.from_bytes(file.read(_HEADER), "little")
            if file.tell() + size > length:
                raise EOFError("an entry runs past the end")
            entries.append(unpack(file.read(size), path))
    return entries
