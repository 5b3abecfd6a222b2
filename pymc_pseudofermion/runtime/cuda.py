"""Finding a GPU without starting CUDA, which does not survive a fork, and doing without it."""

import importlib.util
import multiprocessing
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from ..errors import SolveError
from .processes import is_forked, per_process

P = ParamSpec("P")
T = TypeVar("T")


def keops_is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("torch", "pykeops"))


def gpu_count() -> int:
    has_driver = any(Path(name).exists() for name in ("/dev/nvidiactl", "/dev/dxg"))
    if not (has_driver and keops_is_installed()):
        return 0
    import torch

    return int(torch.cuda.device_count())


def gpu_names() -> list[str]:
    """Name the model of each GPU. This starts CUDA."""
    import torch

    return [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]


def own_gpu() -> str:
    """Name this process's GPU. Worker processes are numbered in turn, and so spread over all."""
    number = re.search(r"\d+$", multiprocessing.current_process().name)
    return f"cuda:{int(number[0]) % gpu_count() if number else 0}"


def has_started() -> bool:
    """Say whether CUDA runs in this process, or ran in the one that it was forked from."""
    # Importing KeOps starts the driver.
    is_imported, torch = {"keopscore", "pykeops"} & sys.modules.keys(), sys.modules.get("torch")
    return bool((is_imported and gpu_count()) or (torch and torch.cuda.is_initialized()))


@per_process
def refuse_inherited_cuda() -> None:
    """Check, at a process's first use of a GPU, that its parent had not started CUDA."""
    if is_forked() and has_started():
        raise RuntimeError(
            "This chain was forked after CUDA had started, and cannot use the GPU. Sample with "
            "mp_ctx='spawn' or cores=1."
        )


@dataclass
class GpuRecord:
    """How this process's GPU has served ``backend="auto"``."""

    is_chosen: bool = False
    has_failed: bool = False
    #: The trials that need not be made again.
    passed: set[Hashable] = field(default_factory=set)


own_gpu_record = per_process(GpuRecord)


@contextmanager
def gpu_may_fail() -> Iterator[None]:
    """Give up a GPU that ``"auto"`` chose, if it fails within the block, and go on after that.

    torch and KeOps report a lack of memory, like any fault of the device, as a `RuntimeError`.
    """
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        record = own_gpu_record()
        if isinstance(error, SolveError) or not record.is_chosen:
            raise
        record.is_chosen, record.has_failed = False, True
        warnings.warn(f"backend='auto' uses the CPU, since the GPU failed: {error}", stacklevel=1)


def with_cpu_to_fall_back_on(function: Callable[P, T]) -> Callable[P, T]:
    """Call a function that chooses its own backends once more, if their GPU fails."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with gpu_may_fail():
            return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call
