"""A fall in an emulator's density, where it would otherwise guess that a rise goes on.

A minor mode often leans on a higher one, so its likelihood rises towards a wall that no point of
its small design has met. Towards a plateau nothing is fenced, as long tails lie that way.
"""

from typing import NamedTuple, Self

import numpy as np

# For an sd of each hyperparameter. NUTS copes with this curvature at its usual step size.
_CURVATURE, _STEEPEST = 4.0, 8.0


class Fence(NamedTuple):
    """It begins where ``units * offsets`` exceeds `limits`. Both have shape (d,)."""

    units: np.ndarray
    limits: np.ndarray

    @classmethod
    def around(cls, offsets: np.ndarray, rates: np.ndarray, root: np.ndarray) -> Self:
        """Fence these points, shape (count, d), on the sides that the warps find steep."""
        units = np.sign(rates) / np.linalg.norm(root, axis=1)
        return cls(units, (units * offsets).max(axis=0))

    def __call__(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the change in log density, and its gradient."""
        beyond = np.maximum(self.units * offsets - self.limits, 0)
        slopes = np.minimum(_CURVATURE * beyond, _STEEPEST)
        return -float(slopes @ (beyond - slopes / (2 * _CURVATURE))), -slopes * self.units
