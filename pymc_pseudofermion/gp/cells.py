"""How a posterior's modes divide the space among them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

#: Normal densities would give a broad mode's core away to a narrow neighbour.
DEGREES = 4.0


def whitening_of(scale: np.ndarray) -> np.ndarray:
    """Invert a covariance's Cholesky factor."""
    return np.ascontiguousarray(solve_triangular(scale, np.eye(len(scale)), lower=True))


class Cell(NamedTuple):
    """A Student t density, times a mass. A position lies in the cell whose is the highest."""

    centre: np.ndarray
    whitening: np.ndarray
    log_height: float

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray, mass: float) -> "Cell":
        log_height = math.log(mass) - float(np.log(scale.diagonal()).sum())
        return cls(centre, whitening_of(scale), log_height)

    def claim(self, position: np.ndarray) -> float:
        u = self.whitening @ (position - self.centre)
        return self.log_height - 0.5 * (DEGREES + len(u)) * math.log1p(u @ u / DEGREES)
