"""Backends turn a pair formula into products and quadratic-form gradients."""

from .base import Backend, Block, Covariance, Device, Operator
from .choice import check_backend, choose_backend, planned_backend
from .cluster import DaskBackend
from .dense import DenseBackend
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
    "planned_backend",
]
