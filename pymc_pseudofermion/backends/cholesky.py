"""The stored matrix, its Cholesky factor, and the true log density."""

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, lapack

from ..errors import not_positive_definite
from ..formula import Formula
from ..formula.arrays import check_symmetry, kernel_matrix, weighted_sum
from ..runtime.memory import require_memory
from .operator import KernelValues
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


def dense_cholesky(formula: Formula, covariance: KernelValues, simd: bool = False) -> np.ndarray:
    """Return the lower Cholesky factor of A."""
    matrix = dense_matrix(formula, covariance, simd)
    try:
        return cholesky(matrix.T, lower=True, overwrite_a=True)
    except (LinAlgError, ValueError):
        raise not_positive_definite() from None


def dense_action(
    formula: Formula,
    covariance: KernelValues,
    residual: np.ndarray,
    with_gradient: bool,
) -> tuple[float, tuple[KernelValues, np.ndarray] | None]:
    """Return minus the log density of r, and its gradients by the covariance's parts and r.

    This is the model's own logp. It uses no generated code, and so can check that code.
    """
    factor = dense_cholesky(formula, covariance)
    solution = cho_solve((factor, True), residual, check_finite=False)
    value = float(0.5 * residual @ solution + np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum())
    if not with_gradient:
        return value, None
    # Only one triangle of the inverse is filled. K is symmetric, so it can count for both.
    weights = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    weights[np.diag_indices_from(weights)] *= 0.5
    weights -= np.outer(0.5 * solution, solution)
    features, scalars, _ = covariance
    _, d_features, d_scalars = weighted_sum(formula, features, scalars, weights)
    return value, (KernelValues(d_features, d_scalars, np.diag(weights).copy()), solution)
