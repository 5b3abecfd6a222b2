"""How many threads a chain may use.

PyMC does not tell a step how many chains run beside it. So each worker process leaves a mark in a
private folder while it lives, and counts the marks of its siblings.
"""

import multiprocessing
import os
import socket
import time
from contextlib import suppress
from pathlib import Path

import psutil

from .cache import cache_folder
from .threads import usable_cores

_SECONDS_BETWEEN_COUNTS = 0.25


def _is_running(pid: int) -> bool:
    with suppress(psutil.Error):
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    return False


def _count_marks(folder: Path, parent: int) -> int:
    """Count this parent's running workers, this one included, and clear the marks of the dead."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{parent}-{os.getpid()}").touch()
    count = 0
    for mark in folder.glob("[0-9]*-*[0-9]"):
        its_parent, pid = (int(part) for part in mark.name.split("-"))
        if _is_running(pid):
            count += its_parent == parent
        else:
            mark.unlink(missing_ok=True)
    return max(count, 1)


def _count_siblings(parent: int) -> int:
    with suppress(OSError):
        return _count_marks(cache_folder() / "running" / socket.gethostname(), parent)
    # Where no mark can be left, the parent's other children count as chains too.
    with suppress(psutil.Error):
        return max(1, sum(_is_running(child.pid) for child in psutil.Process(parent).children()))
    return 1


class CoreShare:
    """One chain's share of the cores. It affects speed only, so it may depend on the clock."""

    def __init__(self, cores: int | None) -> None:
        self._cores = cores or usable_cores()
        self._siblings, self._counted_at = 0, -float("inf")

    def threads(self) -> int:
        parent = multiprocessing.parent_process()
        if parent is None or parent.pid is None:
            return self._cores
        if time.monotonic() > self._counted_at + _SECONDS_BETWEEN_COUNTS:
            if not self._siblings:
                # Workers start together, and a first iteration is long: let all leave their mark.
                _count_siblings(parent.pid)
                time.sleep(_SECONDS_BETWEEN_COUNTS)
            self._siblings = _count_siblings(parent.pid)
            self._counted_at = time.monotonic()
        return max(1, self._cores // self._siblings)
