"""Step size by dual averaging, and a dense mass matrix from windows of draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...gp.density import Evaluation

_WINDOW_ENDS = (0.03, 0.08, 0.16, 0.35, 0.85)
_SHORTEST_WINDOW = 20


@dataclass
class DualAveraging:
    """Hoffman and Gelman's search for the step size with a given mean acceptance."""

    initial: float
    target: float
    largest: float = math.inf
    count: int = 0
    shortfall: float = 0.0
    log_average: float = 0.0

    def update(self, acceptance: float) -> float:
        """Return the next step size to try."""
        self.count += 1
        self.shortfall += (self.target - acceptance - self.shortfall) / (self.count + 10)
        # Searches begin near the answer, so this one is calmer than the original.
        log_step = math.log(self.initial) - math.sqrt(self.count) / 0.1 * self.shortfall
        log_step = min(max(log_step, -50.0), 50.0, math.log(self.largest))
        self.log_average += (log_step - self.log_average) * self.count**-0.75
        return math.exp(log_step)

    @property
    def average(self) -> float:
        return math.exp(self.log_average) if self.count >= 5 else self.initial


def window_ends(n_iterations: int) -> list[int]:
    """Return the iteration counts at which the mass matrix is estimated anew."""
    ends = [0]
    for share in _WINDOW_ENDS:
        end = min(round(share * n_iterations), n_iterations - 15)
        if end - ends[-1] >= _SHORTEST_WINDOW:
            ends.append(end)
    return ends[1:]


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def estimate_scale(states: Sequence[Evaluation], scale: np.ndarray) -> np.ndarray:
    """Improve `scale`, the Cholesky factor of the inverse mass matrix, from a window's draws.

    The estimate is the geometric mean of the draws' covariance and the inverse of the gradients'.
    For a Gaussian that is exact after n + 1 draws, even if they have not yet spread out.
    """
    states = [state for state in states if state.gradient is not None]
    if len(states) < _SHORTEST_WINDOW:
        return scale
    draws = np.linalg.solve(scale, np.array([state.position for state in states]).T)
    gradients = (np.array([state.gradient for state in states]) @ scale).T
    if not (np.ptp(draws, axis=1).all() and np.ptp(gradients, axis=1).all()):
        return scale
    spread = np.sqrt(draws.std(axis=1) / gradients.std(axis=1))[:, None]
    # The ridge leaves the diagonal estimate in directions that the window did not reach.
    ridge = np.eye(len(scale)) * min(1.0, len(scale) / len(states)) ** 2 / 4
    of_draws, of_gradients = (np.cov(x) + ridge for x in (draws / spread, gradients * spread))
    root, inverse_root = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    half = scale @ (spread * inverse_root) @ _matrix_power(root @ of_draws @ root, 0.25)
    triangle = np.linalg.qr(half.T)[1].T
    return triangle * np.sign(triangle.diagonal()) if np.isfinite(triangle).all() else scale
