"""A folder for KeOps's compiled code, with the checks that KeOps itself does without."""

import hashlib
import json
import os
import re
import zlib
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from ...runtime import cuda
from ...runtime.cache import cache_folder
from ...runtime.files import read_trusted, replace_file

_DIGESTS = "digests.json"


def own_folder() -> Path:
    """Return one for this release of KeOps and for these GPUs, which it compiles into its code."""
    gpus = f"{cuda.gpu_count()}-gpus-{zlib.crc32(repr(cuda.gpu_names()).encode()):x}"
    parent = Path(os.environ.get("KEOPS_CACHE_FOLDER") or cache_folder())
    return parent / f"pseudofermion-keops-{version('pykeops')}-{gpus}"


def _files(folder: Path) -> dict[str, Path]:
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {str(path.relative_to(folder)): path for path in found if path.name != _DIGESTS}


def _digest(path: Path) -> str:
    with suppress(OSError):
        return hashlib.sha256(read_trusted(path)).hexdigest()
    return "unreadable"


def _noted(folder: Path) -> dict[str, str]:
    with suppress(OSError, TypeError, ValueError):
        return dict(json.loads(read_trusted(folder / _DIGESTS)))
    return {}


def _formula_of(name: str) -> str:
    """Return the hash that all of a formula's files have in their names, or else the name."""
    return (
        found[1] if (found := re.search(r"(?:^|[/_])([0-9a-f]{10})(?:\.[^/]*)?$", name)) else name
    )


def note_new_files(folder: Path) -> None:
    """Vouch for what the compiler has just written."""
    noted = _noted(folder)
    if new := {name: _digest(path) for name, path in _files(folder).items() if name not in noted}:
        with suppress(OSError):
            replace_file(folder / _DIGESTS, json.dumps(noted | new).encode())


def clear_damage(folder: Path) -> None:
    """Delete each formula of which a file is not as it was written, so that KeOps builds it again.

    Loading a library that is cut short would kill the process.
    """
    noted, files = _noted(folder), _files(folder)
    changed = {name for name, path in files.items() if _digest(path) != noted.get(name)}
    if not (damaged := set(map(_formula_of, changed | (noted.keys() - files.keys())))):
        return
    for name, path in files.items():
        if _formula_of(name) in damaged:
            path.unlink()
    kept = {name: digest for name, digest in noted.items() if _formula_of(name) not in damaged}
    replace_file(folder / _DIGESTS, json.dumps(kept).encode())
