"""A per-process thread pool, and each chain's share of the cores.

Callers cut work into pieces by its size alone and combine the pieces in order, so the number of
threads never changes a result.
"""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from .cgroups import core_quotas
from .processes import per_process

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_allowed: ContextVar[int | None] = ContextVar("allowed_threads", default=None)
# A local Dask cluster sets these for its workers, but in its user's own process, and leaves them.
_SET_BY_DASK = {"OMP_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}


@per_process
def _quotas() -> list[int]:
    return core_quotas()


def _is_set_by_dask(environment: Mapping[str, str]) -> bool:
    return all(environment.get(name) == value for name, value in _SET_BY_DASK.items())


@per_process
def _limit_before_dask() -> str:
    """Return the limit that this process, or the nearest one above it, was started with."""
    with suppress(psutil.Error):
        for process in (psutil.Process(), *psutil.Process().parents()):
            if not _is_set_by_dask(environment := process.environ()):
                return str(environment.get("OMP_NUM_THREADS", ""))
    return "1"


def _openmp_limit(environment: Mapping[str, str]) -> str:
    return (
        _limit_before_dask()
        if _is_set_by_dask(environment)
        else environment.get("OMP_NUM_THREADS", "")
    )


def usable_cores() -> int:
    """Count the cores that this process may use, honouring quotas and environment variables."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    limits = _openmp_limit(os.environ), os.environ.get("NUMBA_NUM_THREADS", "")
    asked = (int(limit) for limit in limits if limit.isdigit())
    return max(1, min([cores, *_quotas(), *asked]))


def allowed_threads() -> int:
    return _allowed.get() or usable_cores()


class _SerialBlas:
    """Keeps BLAS on one thread while any caller wants that, since its limit is the process's."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._libraries.limit(limits=1)
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_serial_blas = per_process(_SerialBlas)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Run our kernels on `threads` threads, and BLAS, whose sums vary with threads, on one."""
    token = _allowed.set(threads)
    try:
        with _serial_blas():
            yield
    finally:
        _allowed.reset(token)


def with_serial_blas(function: Callable[P, R]) -> Callable[P, R]:
    """Leave the threads to our kernels while a function runs, also outside a chain."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with _serial_blas():
            return function(*args, **kwargs)

    return call


@per_process
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pseudofermion")


def parallel_map(function: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Apply `function`, which should release the GIL, to each piece."""
    if len(pieces) < 2 or allowed_threads() < 2:
        return list(map(function, pieces))
    results: list[Any] = [None] * len(pieces)
    queue = iter(range(len(pieces)))

    def drain() -> None:
        for index in queue:
            results[index] = function(pieces[index])

    n_helpers = min(allowed_threads(), len(pieces)) - 1
    # The copied context carries NumPy's error state to the helpers.
    helpers = [_pool().submit(copy_context().run, drain) for _ in range(n_helpers)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results


def split(size: int, smallest: int, most: int) -> list[slice]:
    """Cut ``range(size)`` into a power of two of slices, at most `most`, at multiples of 8."""
    count = 1
    while 2 * count <= min(most, size // smallest):
        count *= 2
    edges = [size * i // count // 8 * 8 for i in range(count)] + [size]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]
