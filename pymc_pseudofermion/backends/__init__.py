"""Backends turn a pair formula into products and quadratic-form gradients."""

import numpy as np

from .base import Backend, Block, Covariance, Device, Operator
from .cluster import DaskBackend
from .cuda import gpu_count
from .dense import DenseBackend
from .grid import GridBackend
from .keops import KeOpsBackend
from .simd.backend import NumbaBackend

__all__ = [
    "Backend",
    "Block",
    "Covariance",
    "DaskBackend",
    "DenseBackend",
    "Device",
    "KeOpsBackend",
    "NumbaBackend",
    "Operator",
    "check_backend",
    "choose_backend",
]

#: ``"auto"`` stores the matrix below this many points; see docs/performance.md.
DENSE_BELOW = 64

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


def choose_backend(backend: Backend | None, n_points: int) -> Backend:
    """Settle ``"auto"``, once the number of points is known."""
    if backend is not None:
        return backend
    if n_points < DENSE_BELOW:
        return DenseBackend()
    return KeOpsBackend() if gpu_count() else NumbaBackend()
