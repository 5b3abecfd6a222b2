"""Covariance objects, translated to per-point features and one pair formula."""

from .chebyshev import ChebyshevScale
from .pair_kernel import PairKernel
from .translate import Translation, columns_read, kinds, summands, translate, translate_sum

__all__ = [
    "ChebyshevScale",
    "PairKernel",
    "Translation",
    "columns_read",
    "kinds",
    "summands",
    "translate",
    "translate_sum",
]
