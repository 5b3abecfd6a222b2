"""The stored matrix, and its Cholesky factor from LAPACK."""

from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, blas, cholesky, lapack, solve_triangular

from ..errors import not_positive_definite
from ..formula import Formula
from ..formula.arrays import check_symmetry, kernel_matrix, weighted_sum
from ..linalg.operators import Block, Device, Whitener
from ..runtime.memory import require_memory
from ..systems import KernelValues
from .simd.products import rectangle


def require_dense_memory(n: int) -> None:
    require_memory(
        2 * 8 * n**2,
        f"The dense covariance of {n:,} points",
        "Sample with `pm.sample(step=PseudofermionGibbsHMC())` and any backend but 'dense': that "
        "step, without determinant='exact', needs linear memory and never evaluates the dense "
        "logp.",
    )


def dense_matrix(formula: Formula, covariance: KernelValues, simd: bool = False) -> np.ndarray:
    """Return A, shape (N, N), or refuse if it and its gradient's weights would not fit.

    With `simd`, entries come from generated code and not from NumPy.
    """
    features, scalars, noise = covariance
    require_dense_memory(len(noise))
    check_symmetry(formula, features, scalars)
    matrix = (rectangle if simd else kernel_matrix)(formula, features, features, scalars)
    matrix[np.diag_indices_from(matrix)] += noise
    return matrix


class LapackFactor:
    """The exact factor ``G = L⁻¹``, for one replicate. Raises `SolveError` if there is none.

    Without `simd` it uses no generated code. So it gives the model's logp, and checks that code.
    """

    def __init__(self, formula: Formula, covariance: KernelValues, simd: bool = False) -> None:
        self._formula, self._covariance = formula, covariance
        matrix = dense_matrix(formula, covariance, simd)
        try:
            self.lower = cholesky(matrix.T, lower=True, overwrite_a=True)
        except (LinAlgError, ValueError):
            raise not_positive_definite() from None
        self.log_det = -float(np.log(self.lower.diagonal()).sum())

    def forward(self, block: Block) -> Block:
        return solve_triangular(self.lower, block.T, lower=True, check_finite=False).T

    def transposed(self, block: Block) -> Block:
        return solve_triangular(self.lower, block.T, "T", lower=True, check_finite=False).T

    def on(self, device: Device) -> Whitener:
        return self

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        return normals @ self.lower.T

    def action(self, residual: np.ndarray) -> float:
        whitened = self.forward(residual)
        return float(0.5 * whitened @ whitened - self.log_det)

    @cached_property
    def _half_precision(self) -> np.ndarray:
        """The lower triangle of A⁻¹."""
        return lapack.dpotri(self.lower, lower=True)[0]

    def precision_among(self, rows: np.ndarray) -> np.ndarray:
        half = self._half_precision[np.ix_(rows, rows)]
        return half + half.T - np.diag(half.diagonal())

    def precision_diagonal(self) -> np.ndarray:
        half = lapack.dtrtri(self.lower, lower=True)[0]
        return np.einsum("ij,ij->j", half, half)

    def action_gradient(self, residual: np.ndarray) -> tuple[KernelValues, np.ndarray]:
        solution = self.transposed(self.forward(residual))
        # K is symmetric, so one triangle can count for both.
        weights = lapack.dpotri(self.lower, lower=True)[0].T
        weights[np.diag_indices_from(weights)] *= 0.5
        weights = blas.dger(-0.5, solution, solution, a=weights.T, overwrite_a=True).T
        features, scalars, _ = self._covariance
        _, d_features, d_scalars = weighted_sum(self._formula, features, scalars, weights)
        return KernelValues(d_features, d_scalars, np.diag(weights).copy()), solution
