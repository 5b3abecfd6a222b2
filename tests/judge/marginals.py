"""A marginal as its quantiles, with the standard error of the mass below each."""

from typing import NamedTuple

import numpy as np

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
#: A reference must be as precise as this many independent draws.
LEAST_WORTH = 2_000
LARGEST_ERRORS = np.sqrt(LEVELS * (1 - LEVELS) / LEAST_WORTH)


class UnverifiedReference(Exception):
    """A reference failed one of its own checks, so that its case cannot be judged."""


class Marginal(NamedTuple):
    quantiles: np.ndarray
    errors: np.ndarray

    @property
    def worth(self):
        """The number of independent draws that are as precise as the worst level."""
        return float((LEVELS * (1 - LEVELS) / self.errors**2).min())


def require(condition, complaint):
    if not condition:
        raise UnverifiedReference(complaint)


def shares_below(draws, quantiles):
    return np.searchsorted(np.sort(draws, axis=None), quantiles) / draws.size
