"""Families of vectors b, each of length N, for which ``bᵀA⁻¹b`` is wanted. None is stored."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..backends import Plan, Use, rectangle
from ..gp.observed import ObservedGP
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
    """The new points' covariances with the first points of `signal`, which `plan` is for.

    Those points' `noise` tells a backend how small an error in these covariances must be.
    """

    def __init__(self, signal: Matrix, noise: np.ndarray, plan: Plan) -> None:
        self._formula, n = signal.formula, plan.n_points
        covariance = signal.at(np.arange(n)).covariance._replace(noise=noise)
        self._old, self._new = covariance.features, signal.covariance.features[:, n:]
        self._scalars, self.count = covariance.scalars, self._new.shape[1]
        self._operator = plan.operator(covariance)

    @staticmethod
    def plan(gp: ObservedGP, signal: Matrix, noise: np.ndarray, tolerance: float) -> Plan:
        """Choose the backend for what is predicted, which may be only a part of the GP's kernel."""
        covariance = signal.at(np.arange(gp.n_points)).covariance._replace(noise=noise)
        return replace(gp, formula=signal.formula).plan(covariance, tolerance, Use.FEW_SOLVES)

    def entries(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        return rectangle(self._formula, self._new[:, chosen], self._old[:, among], self._scalars)

    def dot(self, block: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        device = self._operator.device
        return device.get(self._operator.cross_product(self._new[:, chosen], device.put(block)))

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        geometry = list(self._formula.geometry)
        return self._old[geometry], self._new[geometry]


@dataclass
class UnitVectors:
    """The columns of the identity, which give the diagonal of A⁻¹."""

    matrix: Matrix

    def __post_init__(self) -> None:
        self.count = len(self.matrix.covariance.noise)

    def entries(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        return (chosen[:, None] == among).astype(float)

    def dot(self, block: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return block[:, chosen]

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        points = self.matrix.covariance.features[list(self.matrix.formula.geometry)]
        return points, points
