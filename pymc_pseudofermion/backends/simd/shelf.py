"""Room for entries of K between the products of a solve, within one budget for the process.

Operators pass rooms on, because fresh memory for each solve would cost more in page faults than
it saves.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ...runtime.processes import per_process
from .compiler import aligned


def _nobody() -> None:
    return None


@dataclass
class _Room:
    entries: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Returns the operator whose entries these are, while it lives.
    owner: Callable[[], object] = _nobody
    is_busy: bool = False


class Shelf:
    """Each thread has one room. A thread for which the budget leaves none goes without."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._rooms: dict[int, _Room] = {}

    @property
    def nbytes(self) -> int:
        return sum(room.entries.nbytes for room in self._rooms.values())

    def _take(self, size: int, budget: int) -> _Room | None:
        room = self._rooms.setdefault(threading.get_ident(), _Room())
        if len(room.entries) < size:
            self._rooms = {
                thread: other
                for thread, other in self._rooms.items()
                if other is room or other.is_busy or other.owner() is not None
            }
            if self.nbytes - room.entries.nbytes + 8 * size > budget:
                return None
            room.entries, room.owner = aligned(1, size)[0], _nobody
        room.is_busy = True
        return room

    @contextmanager
    def lend(self, owner: object, size: int, budget: int) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield room for `size` entries or for none, and whether `owner` has filled it before."""
        with self._lock:
            room = self._take(size, budget) if size else None
        if room is None:
            yield np.empty(0), False
            return
        # A product that is interrupted leaves the room to nobody.
        is_filled, room.owner = room.owner() is owner, _nobody
        try:
            yield room.entries, is_filled
            room.owner = weakref.ref(owner)
        finally:
            room.is_busy = False


own_shelf = per_process(Shelf)
