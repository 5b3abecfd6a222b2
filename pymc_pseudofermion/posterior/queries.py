"""Families of vectors b, each of length N, for which ``bᵀA⁻¹b`` is wanted. None is stored."""

from typing import Protocol

import numpy as np

from ..backends import rectangle
from ..linalg.operators import Block
from ..systems import System
from .matrix import Matrix


class Queries(Protocol):
    count: int

    def entries(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return the entries `among` of the `chosen` vectors, with one row for each vector."""

    def dot(self, block: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Multiply each row of `block`, shape (C, N), by each of the `chosen` vectors."""

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where the training points and the vectors lie: shapes (D, N) and (D, count)."""


class NewPoints:
    """The covariances of the points of `matrix` with those of a system that has the same kernel."""

    def __init__(self, system: System, matrix: Matrix) -> None:
        self._system, self.matrix, self.count = system, matrix, len(matrix.covariance.noise)
        self._old, self._new = system.covariance.features, matrix.covariance.features

    def entries(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        formula, scalars = self.matrix.formula, self.matrix.covariance.scalars
        return rectangle(formula, self._new[:, chosen], self._old[:, among], scalars)

    def dot(self, block: Block, chosen: np.ndarray) -> np.ndarray:
        return self._system.cross(self._new[:, chosen], block)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        geometry = list(self.matrix.formula.geometry)
        return self._old[geometry], self._new[geometry]


class UnitVectors:
    """The columns of the identity, which give the diagonal of A⁻¹."""

    def __init__(self, system: System) -> None:
        self._points = system.covariance.features[list(system.formula.geometry)]
        self.count = len(system.covariance.noise)

    def entries(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        return (chosen[:, None] == among).astype(float)

    def dot(self, block: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return block[:, chosen]

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._points, self._points
