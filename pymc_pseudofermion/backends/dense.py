"""The backend that stores the matrix. Its products come from NumPy, and check generated code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formula.arrays import weighted_sum
from ..linalg.operators import Block
from ..systems import KernelValues, Operator
from .base import Backend, Plan, Problem, Use
from .cholesky import dense_matrix
from .simd.products import SimdOperator

#: ``"auto"`` stores the matrix below this many points; see docs/performance.md.
DENSE_BELOW = 64
#: For many solves it does so up to this many, at which the matrix takes 134 MB.
LARGEST_STORED = 4096


class DenseOperator(SimdOperator):
    """Cross products stay matrix-free, as there can be any number of new points."""

    @cached_property
    def _matrix(self) -> np.ndarray:
        return dense_matrix(self.formula, self.covariance)

    def product(self, block: Block) -> Block:
        return block @ self._matrix

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        features, scalars, _ = self.covariance
        return weighted_sum(self.formula, features, scalars, (vectors.T * weights) @ vectors)


class DensePlan(Plan):
    stores_matrix = True

    def operator(self, covariance: KernelValues) -> Operator:
        return DenseOperator(self.formula, covariance)

    @property
    def memory(self) -> float:
        # The matrix, and its gradient's weights.
        return 2 * 8 * self.n_points**2


@dataclass(frozen=True)
class DenseBackend(Backend):
    """Store the whole matrix, in N² memory. For small problems and for checks."""

    def plan(self, problem: Problem) -> Plan:
        return DensePlan(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Plan | None:
        largest = LARGEST_STORED if problem.use is Use.MANY_SOLVES else DENSE_BELOW - 1
        return DensePlan(problem) if problem.n_points <= largest else None
