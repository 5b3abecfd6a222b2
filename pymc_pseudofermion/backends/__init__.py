"""Backends turn a pair formula into products, quadratic-form gradients and factors."""

from .base import CALL_COST, Backend, Plan, Problem, Unsuitable, Use
from .cholesky import LapackFactor
from .cluster import DaskBackend
from .keops.backend import KeOpsBackend
from .replicates import ReplicatedPlan
from .selection import BACKENDS, check_backend, select
from .simd.backend import NumbaBackend
from .simd.cholesky_factor import prepare_cholesky
from .simd.factor import VecchiaFactor
from .simd.products import rectangle

__all__ = [
    "BACKENDS",
    "CALL_COST",
    "Backend",
    "DaskBackend",
    "KeOpsBackend",
    "LapackFactor",
    "NumbaBackend",
    "Plan",
    "Problem",
    "ReplicatedPlan",
    "Unsuitable",
    "Use",
    "VecchiaFactor",
    "check_backend",
    "prepare_cholesky",
    "rectangle",
    "select",
]
