"""Importing KeOps and running its compiler."""

import atexit
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType

from ...runtime.files import locked_if_possible
from ...runtime.processes import per_process
from .cache import clear_damage, note_new_files, own_folder

# Far longer than any formula takes to compile. Only a killed job's lock lasts so long.
_SECONDS_FOR_LOCK = 600

#: Held for any use of KeOps, which keeps a call's pointers on a shared object.
keops_lock = per_process(threading.RLock)
_folder = cache(own_folder)


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def compiling() -> Iterator[None]:
    """Guard KeOps's cache, silence it, and explain its failures."""
    folder = _folder()
    settings = {name: os.environ.get(name, "0") for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")}
    try:
        with (
            _environment(settings | {"KEOPS_CACHE_FOLDER": str(folder)}),
            locked_if_possible(folder.with_name(f"{folder.name}.lock"), _SECONDS_FOR_LOCK),
        ):
            clear_damage(folder)
            yield
            note_new_files(folder)
    except (ImportError, KeyError, OSError, TypeError, ValueError) as error:
        raise RuntimeError(
            f"KeOps could not compile its code ({error!r}). It needs g++, a KEOPS_CACHE_FOLDER "
            "that it can write to and, for a GPU, the CUDA toolkit's libraries and headers; "
            "KEOPS_VERBOSE=1 shows what it finds. backend='numba' needs no compiler."
        ) from error


@cache
def import_keops() -> ModuleType:
    """Return ``pykeops.torch``."""
    # A program that has imported KeOps itself keeps the folder and the ways that it chose.
    is_ours = "keopscore" not in sys.modules
    with compiling():
        import pykeops.torch
    if is_ours:
        from keopscore.get_keops_dll import get_keops_dll
        from pykeops.common.keops_io import keops_binder

        # These pickled indices would be written at exit without a lock, and outlive their files.
        for index in (get_keops_dll, *keops_binder.values()):
            atexit.unregister(index.save_cache)
    return pykeops.torch
