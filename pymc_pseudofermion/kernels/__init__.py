"""Covariance objects, translated to per-point features and one pair formula."""

from .chebyshev import ChebyshevScale
from .matern import Matern
from .pair_kernel import PairKernel
from .sphere import OnSphere
from .translate import (
    Translation,
    attributes,
    columns_read,
    kinds,
    sphere_columns,
    summands,
    translate,
    translate_sum,
)

__all__ = [
    "ChebyshevScale",
    "Matern",
    "OnSphere",
    "PairKernel",
    "Translation",
    "attributes",
    "columns_read",
    "kinds",
    "sphere_columns",
    "summands",
    "translate",
    "translate_sum",
]
