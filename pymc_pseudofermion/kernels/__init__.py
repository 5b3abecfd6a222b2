"""PyMC's covariance objects, translated to per-point features and one pair formula."""

from .translate import Translation, translate

__all__ = ["Translation", "translate"]
