"""A result that the first of several chains computes, and the others take over."""

import multiprocessing
import os
import pickle
import shutil
import stat
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from .files import is_trusted, locked_if_possible, read_trusted, replace_file

T = TypeVar("T")


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


class SharedResults(Generic[T]):
    """Its copies in worker processes meet in a private folder, which lasts as long as it does.

    A result must follow from its key alone. Then it does no harm that a process which cannot reach
    the folder, as on another machine, computes its own.
    """

    def __init__(self) -> None:
        self._last: tuple[str, T] | None = None
        self._folder: Path | None = None
        with suppress(OSError):
            self._folder = Path(tempfile.mkdtemp(prefix="pseudofermion-"))
            weakref.finalize(self, _remove, self._folder, os.getpid())

    def get(self, key: str, compute: Callable[[bool], T]) -> T:
        """Return the result. `compute` is told whether other processes may be waiting for it."""
        if self._last is None or self._last[0] != key:
            self._last = key, self._fetch(key, compute)
        return self._last[1]

    def _is_reachable(self) -> bool:
        # Once the folder is gone, anyone could make one of that name.
        with suppress(OSError):
            status = self._folder.lstat() if self._folder else None
            return status is not None and stat.S_ISDIR(status.st_mode) and is_trusted(status)
        return False

    def _fetch(self, key: str, compute: Callable[[bool], T]) -> T:
        if (
            self._folder is None
            or multiprocessing.parent_process() is None
            or not self._is_reachable()
        ):
            return compute(False)
        path = self._folder / key
        with locked_if_possible(path.with_suffix(".lock"), timeout=-1):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return pickle.loads(read_trusted(path))
            result = compute(True)
            with suppress(OSError):
                replace_file(path, pickle.dumps(result))
            return result
