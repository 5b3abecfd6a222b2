"""A formula with its numbers: the matrix at one value of the hyperparameters."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..formula import Formula
from ..formula.arrays import check_symmetry, kernel_diagonal
from ..linalg.operators import Block, SymmetricOperator


class KernelValues(NamedTuple):
    """The numbers that, with a formula, make ``A = K + diag(noise)``; or a gradient by them."""

    features: np.ndarray  # (F, N)
    scalars: np.ndarray  # (P,)
    noise: np.ndarray  # (N,), variances

    def at(self, rows: np.ndarray) -> "KernelValues":
        return KernelValues(self.features.take(rows, axis=1), self.scalars, self.noise[rows])


class Operator(SymmetricOperator):
    """A backend's matrix. It implements `product`, `cross_product` and `kernel_form`."""

    def __init__(self, formula: Formula, covariance: KernelValues) -> None:
        check_symmetry(formula, covariance.features, covariance.scalars)
        self.formula, self.covariance, self.noise = formula, covariance, covariance.noise

    @abstractmethod
    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        """Multiply each row of `block`, (C, N), by K(new, own) for (F, M) features: (C, M)."""

    @abstractmethod
    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return ``Σ_c w_c z_cᵀ K z_c`` and its gradients by features and by scalars."""

    def quadratic_form(self, block: Block, weights: np.ndarray) -> tuple[float, KernelValues]:
        """Return ``Σ_c w_c z_cᵀ A z_c`` and its gradient, for z of shape (C, N) and w of (C,)."""
        vectors = self.device.get(block)
        value, d_features, d_scalars = self.kernel_form(vectors, weights)
        d_noise = weights @ vectors**2
        value += float(d_noise @ self.covariance.noise)
        return value, KernelValues(d_features, d_scalars, d_noise)

    @cached_property
    def spectral_bounds(self) -> tuple[float, float]:
        features, scalars, noise = self.covariance
        trace = np.abs(kernel_diagonal(self.formula, features, scalars)).sum()
        return float(noise.min()), float(trace + noise.max())
