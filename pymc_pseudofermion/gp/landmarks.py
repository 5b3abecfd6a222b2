"""Landmarks by pivoted Cholesky, each the one that explains the most of what is left of K.

Evenly spread landmarks serve clustered, noisy data badly: a dense cluster adds a large eigenvalue
that a few noisy neighbours cannot capture.
"""

import numpy as np

from ..backends import rectangle
from ..formula import Formula
from ..formula.arrays import kernel_diagonal
from ..geometry.ordering import Ordering
from ..geometry.pattern import FactorSize, VecchiaPattern
from ..runtime.threads import with_serial_blas
from ..systems import KernelValues
from .factor_sizes import Ladders

_CANDIDATES = 16
_MOST_POINTS = 4096
# Landmarks and neighbours that serve smooth and rough functions alike.
_ALL_PURPOSE_SIZE = FactorSize(128, 31)


class GreedyLandmarks:
    """A fixed sequence of landmarks, of which only as many are computed as are asked for."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        features, self._scalars, noise = covariance
        self._formula, self._rng = formula, np.random.default_rng(0)
        self._points = self._rng.permutation(len(noise))[:_MOST_POINTS]
        self._features, self._precision = features[:, self._points], 1 / noise[self._points]
        self._left = kernel_diagonal(formula, self._features, self._scalars)
        self._rounding = 1e-10 * np.abs(self._left)
        self._factor = np.empty((0, len(self._points)))
        self._chosen: list[int] = []

    def first(self, count: int) -> np.ndarray:
        """Return the indices of `count` points, or of fewer if those explain all of K."""
        self._factor = np.pad(self._factor, ((0, max(0, count - len(self._factor))), (0, 0)))
        while len(self._chosen) < count:
            weights = np.where(self._left > self._rounding, self._left * self._precision, 0.0)
            if not 0 < weights.sum() < np.inf:
                break
            self._add_best(self._rng.choice(len(weights), _CANDIDATES, p=weights / weights.sum()))
        return self._points[self._chosen[:count]]

    def _add_best(self, candidates: np.ndarray) -> None:
        done = self._factor[: len(self._chosen)]
        rows = rectangle(
            self._formula, self._features[:, candidates], self._features, self._scalars
        )
        rows = (rows - done[:, candidates].T @ done) / np.sqrt(self._left[candidates, None])
        best = np.argmax(rows**2 @ self._precision)
        self._factor[len(self._chosen)] = rows[best]
        self._left = self._left - rows[best] ** 2
        self._left[candidates[best]] = 0.0
        self._chosen.append(candidates[best])


class KernelOrdering(Ordering):
    """Neighbours by nearness as the kernel measures it, and landmarks that suit the kernel."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        super().__init__(covariance.features[list(formula.geometry)])
        self._greedy, self._n_points = GreedyLandmarks(formula, covariance), len(covariance.noise)

    def landmarks(self, count: int) -> np.ndarray:
        best, spread = self._greedy.first(count), super().landmarks(count)
        return np.concatenate([best, spread[~np.isin(spread, best)]])[:count]

    @with_serial_blas
    def all_purpose_pattern(self) -> VecchiaPattern:
        """Return a pattern for use where no warm-up has picked a size."""
        return self.pattern(*Ladders.for_points(self._n_points).nearest(_ALL_PURPOSE_SIZE))
