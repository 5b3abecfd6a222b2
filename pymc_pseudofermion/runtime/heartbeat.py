"""Signs of life during long work. They go to PyMC's log, and influence nothing."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("pymc")

#: Seconds until a task is first mentioned, and between later mentions.
FIRST_WAIT, LATER_WAIT = 1.0, 4.0


class Heartbeat:
    """Names the present task. One that is done in several parts counts as one."""

    def __init__(self) -> None:
        self._task, self._since, self._due = "", 0.0, 0.0
        #: How far along the task is.
        self.detail = ""

    def _beat(self, done: threading.Event) -> None:
        while not done.wait(max(0.0, self._due - time.monotonic())):
            detail = self.detail and f": {self.detail}"
            _log.info(f"{self._task}{detail} ({time.monotonic() - self._since:.0f} s)")
            self._due = time.monotonic() + LATER_WAIT

    @contextmanager
    def during(self, task: str) -> Iterator[None]:
        if task != self._task:
            self._task, self._since, self.detail = task, time.monotonic(), ""
            self._due = self._since + FIRST_WAIT
        done = threading.Event()
        thread = threading.Thread(target=self._beat, args=(done,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
