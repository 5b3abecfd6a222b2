"""What differs in a forked process."""

import multiprocessing
import os
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

T = TypeVar("T")


def per_process(make: Callable[[], T]) -> Callable[[], T]:
    """Call `make` once in each process. A fork copies locks that are held, but no threads."""
    for_process = cache(lambda pid: make())
    return wraps(make)(lambda: for_process(os.getpid()))


def is_forked() -> bool:
    """Say whether this is a worker process that may hold a copy of its parent's state."""
    process = multiprocessing.current_process()
    method = multiprocessing.get_start_method(allow_none=True)
    is_plain = type(process) is multiprocessing.Process
    return type(process).__name__ == "ForkProcess" or (is_plain and method in ("fork", None))
