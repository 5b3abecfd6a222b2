"""Backends turn a pair formula into products, quadratic-form gradients and factors."""

from .base import Backend, Factor, Plan, Problem, Unsuitable, Use
from .cluster import DaskBackend
from .keops.backend import KeOpsBackend
from .operator import KernelValues, Operator
from .selection import BACKENDS, check_backend, select
from .simd.backend import NumbaBackend
from .simd.products import rectangle

__all__ = [
    "BACKENDS",
    "Backend",
    "DaskBackend",
    "Factor",
    "KeOpsBackend",
    "KernelValues",
    "NumbaBackend",
    "Operator",
    "Plan",
    "Problem",
    "Unsuitable",
    "Use",
    "check_backend",
    "rectangle",
    "select",
]
