"""Cross-validation, which reweights a trace's draws for each fold or samples again without it."""

from .cross_validation import cross_validate

__all__ = ["cross_validate"]
