"""From the user's `backend` argument to the backend that does the work."""

import os
import warnings
from functools import cache

import numpy as np

from ..formula import Formula
from ..runtime import cuda
from .base import Backend, KernelValues
from .dense import DenseBackend
from .grid import GridBackend
from .keops.backend import KeOpsBackend
from .simd.backend import NumbaBackend

#: ``"auto"`` stores the matrix below this many points; see docs/performance.md.
DENSE_BELOW = 64
#: ``"auto"`` tries a GPU from this many points. Not measured: it is about twice the size at which
#: the CPU's matrix no longer fits `keep_bytes`, and products begin to outweigh the factor, which
#: is built on the CPU either way.
GPU_FROM = 20_000

_BY_NAME = {"numba": NumbaBackend, "keops": KeOpsBackend, "dense": DenseBackend}


def check_backend(backend: str | Backend) -> Backend | None:
    """Return the backend that a user's argument names, or None for ``"auto"``."""
    if isinstance(backend, Backend):
        return backend
    if backend == "auto":
        return None
    if backend == "grid":
        return GridBackend(np.zeros((1, 1), dtype=np.int64))
    if isinstance(backend, str) and backend in _BY_NAME:
        return _BY_NAME[backend]()
    raise ValueError(
        f"Unknown backend {backend!r}. Use 'auto', 'numba', 'keops', 'grid', 'dense' or a backend "
        "object."
    )


def planned_backend(backend: Backend | None, n_points: int) -> Backend:
    """Return the backend that can be counted on, without starting CUDA."""
    if backend is not None:
        return backend
    return DenseBackend() if n_points < DENSE_BELOW else NumbaBackend()


def choose_backend(backend: Backend | None, formula: Formula, n_points: int) -> Backend:
    """Settle ``"auto"`` in the process that does the work, which may start CUDA."""
    if backend is None and n_points >= GPU_FROM and _gpu_works(formula, os.getpid()):
        return KeOpsBackend()
    return planned_backend(backend, n_points)


def _rehearse(backend: Backend, formula: Formula) -> np.ndarray:
    """Return a small product and gradient. All points are alike, so any formula is symmetric."""
    block, features = np.arange(1.0, 17.0).reshape(2, 8), np.ones((formula.n_features, 8))
    operator = backend.operator(
        formula, KernelValues(features, np.ones(formula.n_scalars), block[0])
    )
    vectors = operator.device.put(block)
    form, _ = operator.quadratic_form(vectors, np.ones(2))
    return np.append(operator.device.get(operator.product(vectors)), form)


@cache
def _gpu_works(formula: Formula, pid: int) -> bool:
    """Try the formula on this process's GPU. Drivers and compilers can raise anything."""
    try:
        if not cuda.gpu_count():
            return False
        with np.errstate(all="ignore"):
            found, expected = (_rehearse(x, formula) for x in (KeOpsBackend(), DenseBackend()))
        if not np.allclose(found, expected, equal_nan=True):
            raise RuntimeError("A trial product came out wrong.")
    except Exception as error:
        warnings.warn(f"backend='auto' uses the CPU, since the GPU failed: {error}", stacklevel=1)
        return False
    return True
