"""The system whose factor is Cholesky's. It leaves no remainder, and needs no pseudofermion."""

from typing import Protocol

import numpy as np

from ..linalg.operators import Block, Device
from ..linalg.solvers import Solving
from .base import Factor, System


class ExactFactor(Factor, Protocol):
    """``G = L⁻¹``, with ``A = L Lᵀ``."""

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        """Multiply each row of `normals`, shape (C, N), by L."""


class CholeskySystem(System):
    is_exact, device = True, Device()
    factor: ExactFactor

    def solve(self, block: Block, solving: Solving) -> np.ndarray:
        return self.whitener.transposed(self.whitener.forward(self.device.put(block)))

    def forms(self, block: np.ndarray, solving: Solving) -> np.ndarray:
        whitened = self.whitener.forward(block)
        return np.einsum("ij,ij->i", whitened, whitened)

    def root(self, normals: np.ndarray, solving: Solving) -> np.ndarray:
        return self.factor.coloured(normals)

    def with_noise(self, noise: np.ndarray, usual: np.ndarray) -> System:
        return CholeskySystem(self.plan, self.covariance._replace(noise=noise))
