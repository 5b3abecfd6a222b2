"""Finding and choosing a GPU without starting CUDA, which does not survive a fork."""

import importlib.util
import multiprocessing
import re
import sys
from pathlib import Path

from .processes import is_forked, per_process


def keops_is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("torch", "pykeops"))


def gpu_count() -> int:
    has_driver = any(Path(name).exists() for name in ("/dev/nvidiactl", "/dev/dxg"))
    if not (has_driver and keops_is_installed()):
        return 0
    import torch

    return int(torch.cuda.device_count())


def own_gpu() -> str:
    """Name this process's GPU. Worker processes are numbered in turn, and so spread over all."""
    number = re.search(r"\d+$", multiprocessing.current_process().name)
    return f"cuda:{int(number[0]) % gpu_count() if number else 0}"


@per_process
def refuse_inherited_cuda() -> None:
    """Check, at a process's first use of a GPU, that its parent had not started CUDA."""
    # Importing KeOps starts the driver. torch checks its own use of it.
    if is_forked() and {"keopscore", "pykeops"} & sys.modules.keys():
        raise RuntimeError(
            "This chain was forked after CUDA had started, and cannot use the GPU. Sample with "
            "mp_ctx='spawn' or cores=1."
        )
