"""Importing KeOps and running its compiler, whose cache has no locks and no checks of its own."""

import atexit
import os
import pickle
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from filelock import FileLock

from ...runtime.cache import cache_folder
from ...runtime.processes import per_process

_SECONDS_FOR_LOCK_AT_EXIT = 60


#: Held for any use of KeOps, which keeps a call's pointers on a shared object.
keops_lock = per_process(threading.RLock)


def _acquire(lock: FileLock, timeout: float = -1) -> None:
    # In a folder that is read-only there is no lock to take. Timeout is an OSError too.
    with suppress(OSError):
        Path(lock.lock_file).parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=timeout)


@contextmanager
def compiling() -> Iterator[None]:
    """Guard KeOps's cache, silence it, and explain its failures."""
    unset = [name for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "0"))
    lock = FileLock(cache_folder() / "keops.lock")
    try:
        _acquire(lock)
        yield
    except (ImportError, KeyError, OSError, TypeError, ValueError) as error:
        raise RuntimeError(
            f"KeOps could not compile its code ({error!r}). It needs g++, a KEOPS_CACHE_FOLDER "
            "that it can write to and, for a GPU, the CUDA toolkit's libraries and headers; "
            "KEOPS_VERBOSE=1 shows what it finds. backend='numba' needs no compiler."
        ) from error
    finally:
        lock.release()
        for name in unset:
            del os.environ[name]


def _is_whole(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            if path.suffix == ".pkl":
                return pickle.load(file) is not None
            # Loading a library that is cut short kills the process. Its sections' table is last.
            magic, start, size, count = struct.unpack("=4s36xQ10xHH", file.read(62))
    except Exception:
        return False
    return bool(magic != b"\x7fELF" or start + size * count <= path.stat().st_size)


def _clear_damage(folder: Path) -> None:
    """Delete damaged files, and with them the indices, so that KeOps builds them again."""
    indices = list(folder.glob("*.pkl"))
    if damaged := [path for path in (*indices, *folder.glob("*.so")) if not _is_whole(path)]:
        for path in {*damaged, *indices}:
            path.unlink()


@cache
def import_keops() -> ModuleType:
    """Return ``pykeops.torch``."""
    lock = FileLock(cache_folder() / "keops.lock")
    # KeOps rewrites its index at exit, where another process could read half of it. Exit
    # handlers run in reverse, so these two enclose those that its import registers.
    atexit.register(lock.release)
    with compiling():
        import keopscore

        folder = Path(keopscore.config.get_build_folder())
        _clear_damage(folder)
        import pykeops.torch
    if not os.access(folder, os.W_OK):
        from keopscore.get_keops_dll import get_keops_dll
        from pykeops.common.keops_io import keops_binder

        for index in (get_keops_dll, *keops_binder.values()):
            atexit.unregister(index.save_cache)
    atexit.register(_acquire, lock, _SECONDS_FOR_LOCK_AT_EXIT)
    return pykeops.torch
