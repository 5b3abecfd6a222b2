"""The randomised Nyström preconditioner of Frangella, Tropp and Udell."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from ..errors import not_positive_definite
from .cg import RowMap
from .operators import Block, Device, SymmetricOperator
from .work import Work


class NystromSketch(NamedTuple):
    """``K ≈ basisᵀ diag(values) basis``, where `basis` has orthonormal rows and shape (k, N)."""

    basis: np.ndarray
    values: np.ndarray

    @classmethod
    def draw(
        cls, operator: SymmetricOperator, rank: int, rng: np.random.Generator, work: Work
    ) -> "NystromSketch":
        noise, device = operator.noise, operator.device
        probes = np.linalg.qr(rng.standard_normal((len(noise), min(rank, len(noise)))))[0].T
        images = device.get(operator.product(device.put(np.ascontiguousarray(probes))))
        work.products += 1
        # A shift of rounding size keeps the small Cholesky alive, and is taken off again.
        shift = np.sqrt(len(noise)) * np.finfo(float).eps * np.linalg.norm(images)
        images += (shift - noise) * probes
        try:
            root = solve_triangular(cholesky(probes @ images.T, lower=True), images, lower=True)
        except (LinAlgError, ValueError):
            raise not_positive_definite() from None
        _, singular, basis = np.linalg.svd(root, full_matrices=False)
        return cls(basis, np.maximum(singular**2 - shift, 0.0))

    def inverse(self, noise: np.ndarray, shifts: np.ndarray, device: Device) -> RowMap:
        """Invert ``sketch + diag(noise) + shifts[row]`` for each row, by Woodbury's identity."""
        diagonals = noise + shifts[:, None]
        factor = self.basis * np.sqrt(self.values)[:, None]
        uniform = np.ptp(noise) == 0
        if uniform:
            cores = 1 / (1 + self.values / diagonals[:, :1])
        else:
            identity = np.eye(len(factor))
            cores = np.linalg.inv([identity + (factor / d) @ factor.T for d in diagonals])
        diagonals, factor, cores = (device.put(part) for part in (diagonals, factor, cores))

        def apply(block: Block, rows: np.ndarray) -> Block:
            diagonal, core = diagonals[rows.tolist()], cores[rows.tolist()]
            inner = (block / diagonal) @ factor.T
            inner = inner * core if uniform else (inner[:, None] @ core)[:, 0]
            return (block - inner @ factor) / diagonal

        return apply
