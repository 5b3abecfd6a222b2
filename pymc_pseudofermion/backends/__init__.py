"""Backends turn a pair formula into products and quadratic-form gradients."""

from .base import Backend, Block, Device, KernelValues, Operator
from .cluster import DaskBackend
from .dense import DenseBackend
from .keops.backend import KeOpsBackend
from .select import check_backend, choose_backend, planned_backend
from .simd.backend import NumbaBackend

__all__ = [
    "Backend",
    "Block",
    "DaskBackend",
    "DenseBackend",
    "Device",
    "KeOpsBackend",
    "KernelValues",
    "NumbaBackend",
    "Operator",
    "check_backend",
    "choose_backend",
    "planned_backend",
]
