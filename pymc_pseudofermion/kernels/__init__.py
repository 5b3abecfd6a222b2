"""Covariance objects, translated to per-point features and one pair formula."""

from .chebyshev import ChebyshevScale
from .pair_kernel import PairKernel
from .translate import Translation, translate

__all__ = ["ChebyshevScale", "PairKernel", "Translation", "translate"]
