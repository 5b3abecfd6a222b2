"""R replicates as one vector of R·N values, whose matrix has the same block R times."""

from collections.abc import Callable, Sequence

import numpy as np

from ..geometry.pattern import FactorSize, VecchiaPattern
from ..linalg.operators import Block
from ..linalg.work import Work
from ..systems import Factor, KernelValues, Operator
from .base import Plan

# Code for a quadratic form is generated for each number of vectors, and grows with it.
_VECTORS_IN_A_FORM = 4
# What each further replicate adds to a product, as a share of it. At 3,000 points that is
# 0.4 where entries are computed, and more where they are kept.
_PRODUCT_SHARE = 0.5


class ReplicatedOperator(Operator):
    """All replicates share each pass over the matrix."""

    def __init__(self, single: Operator, count: int) -> None:
        self._single, self._count, self._n = single, count, len(single.noise)
        self.formula = single.formula
        self.covariance = single.covariance
        self.device = single.device
        self.noise = np.tile(single.noise, count)

    def product(self, block: Block) -> Block:
        return self._single.product(block.reshape(-1, self._n)).reshape(block.shape)

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        rows = self._single.cross_product(features, block.reshape(-1, self._n))
        return rows.reshape(len(block), -1)

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient = self.quadratic_form(self.device.put(vectors), weights)
        return value - float(gradient.noise @ self._single.noise), *gradient[:2]

    def quadratic_form(self, block: Block, weights: np.ndarray) -> tuple[float, KernelValues]:
        rows, weights = block.reshape(-1, self._n), np.repeat(weights, self._count)
        parts = [slice(i, i + _VECTORS_IN_A_FORM) for i in range(0, len(rows), _VECTORS_IN_A_FORM)]
        forms = [self._single.quadratic_form(rows[part], weights[part]) for part in parts]
        shares = zip(*(gradient for _, gradient in forms), strict=True)
        return sum(value for value, _ in forms), KernelValues(*(np.sum(x, axis=0) for x in shares))

    @property
    def precise(self) -> Operator:
        single = self._single.precise
        assert isinstance(single, Operator)
        return self if single is self._single else ReplicatedOperator(single, self._count)

    def count_in(self, work: Work) -> None:
        self._single.count_in(work)


class ReplicatedPlan(Plan):
    """Any plan, for `count` replicates. Factors take such vectors as they are."""

    def __init__(self, single: Plan, count: int) -> None:
        super().__init__(single.problem)
        self._single, self.n_replicates = single, count
        self.stores_matrix, self.uses_gpu = single.stores_matrix, single.uses_gpu
        self.uses_cluster = single.uses_cluster

    @property
    def single(self) -> Plan:
        return self._single

    def operator(self, covariance: KernelValues) -> Operator:
        return ReplicatedOperator(self._single.operator(covariance), self.n_replicates)

    def within(self, name: str, typical: Callable[[], Sequence[KernelValues]]) -> Plan:
        return ReplicatedPlan(self._single.within(name, typical), self.n_replicates)

    @property
    def product_cost(self) -> float:
        return self._single.product_cost * (1 + _PRODUCT_SHARE * (self.n_replicates - 1))

    @property
    def memory(self) -> float:
        return self._single.memory

    def factor(self, covariance: KernelValues, pattern: VecchiaPattern | None) -> Factor:
        return self._single.factor(covariance, pattern)

    def factor_cost(self, size: FactorSize) -> float:
        return self._single.factor_cost(size)

    def prepare(self) -> None:
        self._single.prepare()

    def prepare_forces(self) -> None:
        self._single.prepare_forces()
