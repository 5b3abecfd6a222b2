"""What differs in a forked process."""

import multiprocessing
import os
import platform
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


def forks_crash() -> bool:
    """Say whether this is Apple silicon, where the Accelerate library crashes forked children."""
    return platform.system() == "Darwin" and platform.machine() == "arm64"


def can_fork() -> bool:
    """Say whether new processes are forked by default, and this one may have any."""
    method = multiprocessing.get_start_method(allow_none=True)
    is_default = (method or multiprocessing.get_all_start_methods()[0]) == "fork"
    return is_default and not multiprocessing.current_process().daemon
