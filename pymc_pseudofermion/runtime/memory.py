"""Refusing work that would not fit in memory, before it is allocated."""

import psutil

from .cgroups import memory_left

# Smaller requests are frequent, and not worth the system calls.
_ALWAYS_FITS = 2**26


def available_memory() -> int:
    """Count the bytes that can be allocated, within the container's and the process's limits."""
    limits, process = [int(psutil.virtual_memory().available)], psutil.Process()
    limits += memory_left(process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [] if cap == psutil.RLIM_INFINITY else [cap - process.memory_info().vms]
    return max(0, min(limits))


def require_memory(needed: float, task: str, cure: str) -> None:
    """Raise `MemoryError` unless `needed` bytes are available."""
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise MemoryError(
            f"{task} needs {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are available. "
            f"{cure}"
        )
