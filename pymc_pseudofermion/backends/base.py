"""The interface that every backend implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..formula import Formula
from ..formula.arrays import check_symmetry, kernel_diagonal

#: A block of C vectors, shape (C, N), of the backend's own array type.
Block = Any


class KernelValues(NamedTuple):
    """The numbers that, with a formula, make ``A = K + diag(noise)``; or a gradient by them."""

    features: np.ndarray  # (F, N)
    scalars: np.ndarray  # (P,)
    noise: np.ndarray  # (N,), variances


class Device:
    """Where vectors live during a solve. This one is main memory, with NumPy."""

    def put(self, array: np.ndarray) -> Block:
        return array

    def get(self, block: Block) -> np.ndarray:
        return block

    def stack(self, vectors: list[Block]) -> Block:
        return np.stack(vectors)

    def sparse(self, matrix: csr_array) -> Callable[[Block], Block]:
        """Return the function that multiplies each row of a block by `matrix`."""
        return lambda block: np.stack([matrix @ vector for vector in block])


class Operator(ABC):
    """The matrix A at one value of the hyperparameters."""

    device = Device()

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        check_symmetry(formula, covariance.features, covariance.scalars)
        self.formula = formula
        self.covariance = covariance

    @property
    def precise(self) -> "Operator":
        """The same matrix in float64, if `product` rounds more coarsely; otherwise this one."""
        return self

    @abstractmethod
    def product(self, block: Block) -> Block:
        """Multiply each row of `block`, shape (C, N), by A. Both stay on the device."""

    @abstractmethod
    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        """Multiply each row of `block`, (C, N), by K(new, own) for (F, M) features: (C, M)."""

    @abstractmethod
    def _kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return ``Σ_c w_c z_cᵀ K z_c`` and its gradients by features and by scalars."""

    def quadratic_form(self, block: Block, weights: np.ndarray) -> tuple[float, KernelValues]:
        """Return ``Σ_c w_c z_cᵀ A z_c`` and its gradient, for z of shape (C, N) and w of (C,)."""
        vectors = self.device.get(block)
        value, d_features, d_scalars = self._kernel_form(vectors, weights)
        d_noise = weights @ vectors**2
        value += float(d_noise @ self.covariance.noise)
        return value, KernelValues(d_features, d_scalars, d_noise)

    @cached_property
    def spectral_bounds(self) -> tuple[float, float]:
        """True bounds on A's eigenvalues, given that K is positive semidefinite."""
        features, scalars, noise = self.covariance
        trace = np.abs(kernel_diagonal(self.formula, features, scalars)).sum()
        return float(noise.min()), float(trace + noise.max())


class Backend(ABC):
    """A way to evaluate formulas. Backends are immutable, hashable and picklable."""

    @abstractmethod
    def operator(self, formula: Formula, covariance: KernelValues) -> Operator:
        """Bind `formula` to its numbers."""

    def on(self, points: np.ndarray | None) -> "Backend":
        """Return the backend for this X, shape (N, d), which is None if it is random."""
        return self

    def in_float64(self) -> "Backend":
        return self

    def vector_device(self) -> Device:
        """Return the device of this backend's operators."""
        return Device()

    @property
    def uses_gpu(self) -> bool:
        return False

    def product_cost(self, formula: Formula, n_points: int) -> float:
        """Count the vector-lane instructions of one product within a solve."""
        return n_points**2 / 2 * (formula.cost + 4)

    def prepare(self, formula: Formula) -> None:
        """Compile what sampling needs, so that worker processes do not each do it."""
        # All points are alike here, so even a formula that is not mirrored is symmetric.
        ones = np.ones((max(formula.n_features, 3), 8))
        covariance = KernelValues(ones[: formula.n_features], np.ones(formula.n_scalars), ones[0])
        operator = self.operator(formula, covariance)
        for columns in (1, 2, 3):
            operator.product(operator.device.put(ones[:columns]))
        operator.quadratic_form(operator.device.put(ones[:2]), np.ones(2))
