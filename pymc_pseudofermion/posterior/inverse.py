"""A⁻¹ at one draw after another: by Cholesky while A is small, and otherwise by CG."""

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from ..backends import KernelValues, Use
from ..backends.cholesky import dense_cholesky
from ..geometry.pattern import VecchiaPattern
from ..gp.observed import ObservedGP
from ..gp.solvers import all_purpose_pattern, vecchia_solver
from ..linalg.solvers import Accuracy
from ..linalg.work import Work
from ..runtime.threads import allowed_threads, thread_limit
from .cells import Cells
from .local_forms import LocalForms
from .matrix import Matrix
from .queries import Queries

# The entries of a block of right-hand sides.
_BLOCK_ENTRIES = 2**21
#: A solve by CG costs about so many with a stored Cholesky factor.
CG_OVER_CHOLESKY = 20.0


def fits_in_memory(gp: ObservedGP, tol: float) -> bool:
    """Say whether the matrix is stored where many solves are wanted."""
    return gp.plan(None, tol, Use.MANY_SOLVES).stores_matrix


class Inverse:
    """Solves with one GP's A, which `move_to` sets. What suits all draws is built at the first."""

    def __init__(self, gp: ObservedGP, accuracy: Accuracy, method: str = "exact") -> None:
        self._gp, self.size, self._accuracy = gp, gp.n_points, accuracy
        self._use = Use.MANY_SOLVES if method == "exact" else Use.FEW_SOLVES
        # Until the first draw, the plan only says what it will need.
        self._plan = gp.plan(None, accuracy.tol, self._use)
        self._fits = fits_in_memory(gp, accuracy.tol)
        self.is_stored = method == "exact" and self._fits
        self._pattern: VecchiaPattern | None = None
        self._cells: Cells | None = None

    def move_to(self, covariance: KernelValues) -> None:
        self._covariance = covariance
        if self.is_stored:
            self._factor = dense_cholesky(self._gp.formula, covariance, simd=True)
            return
        with thread_limit(allowed_threads()):
            if self._pattern is None:
                self._plan = self._gp.plan(covariance, self._accuracy.tol, self._use)
                self._pattern = all_purpose_pattern(self._gp.formula, covariance)
            settings = self._plan, self._pattern, self._accuracy, Work()
            self._solver = vecchia_solver(*settings, covariance)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Apply A⁻¹ to each row of `block`, shape (C, N)."""
        if self.is_stored:
            return cho_solve((self._factor, True), block.T, check_finite=False).T
        device = self._solver.device
        with thread_limit(allowed_threads()):
            return np.array([device.get(self._solver.solve(device.put(row))) for row in block])

    def _by_cholesky(self, queries: Queries, chosen: np.ndarray) -> np.ndarray:
        rows = queries.entries(chosen, np.arange(self.size))
        half = solve_triangular(self._factor, rows.T, lower=True, check_finite=False)
        return np.einsum("ij,ij->j", half, half)

    def _by_cg(self, queries: Queries, chosen: np.ndarray) -> np.ndarray:
        rows = queries.entries(chosen, np.arange(self.size))
        # Far from the data the entries are so small that their squares would underflow.
        largest = np.abs(rows).max(axis=1) + np.finfo(float).tiny
        solver = self._solver
        with thread_limit(allowed_threads()):
            b = solver.device.put(rows / largest[:, None])
            x = solver.solve_block(b)
            # In this form the error is of second order in the solve's.
            return solver.device.get((x * (2 * b - solver.product(x))).sum(-1)) * largest**2

    def _cost_by_cholesky(self, count: int) -> float:
        return (self.size / 3 + count) / CG_OVER_CHOLESKY if self._fits else np.inf

    def cost_of_forms(self, count: int) -> float:
        """Return what so many `forms` cost, in solves by CG."""
        return min(count, self._cost_by_cholesky(count))

    def forms(self, queries: Queries, chosen: np.ndarray) -> np.ndarray:
        """Return ``bᵀA⁻¹b`` for the `chosen` queries."""
        is_dense = self.is_stored or self._cost_by_cholesky(len(chosen)) < len(chosen)
        if is_dense and not self.is_stored:
            self._factor = dense_cholesky(self._gp.formula, self._covariance, simd=True)
        height = max(16, min(_BLOCK_ENTRIES // self.size, 4096 if is_dense else 256))
        blocks = np.split(chosen, np.arange(height, len(chosen), height))
        evaluate = self._by_cholesky if is_dense else self._by_cg
        return np.concatenate([evaluate(queries, block) for block in blocks])

    def diagonal(self) -> np.ndarray:
        """Return that of A⁻¹, if A is stored."""
        half = lapack.dtrtri(self._factor, lower=True)[0]
        return np.einsum("ij,ij->j", half, half)

    def probed_forms(self, queries: Queries, normals: np.ndarray) -> np.ndarray:
        """Return the two parts of `LocalForms`, for `normals` of shape (probes, N)."""
        assert self._pattern is not None
        matrix = Matrix(self._gp.formula, self._covariance)
        self._cells = self._cells or Cells.around(queries, matrix)
        with thread_limit(allowed_threads()):
            forms = LocalForms(matrix, self._solver, self._pattern.landmarks, normals)
            return forms(queries, self._cells)

    def regressed(self, queries: Queries, residual: np.ndarray) -> np.ndarray:
        """Return ``bᵀA⁻¹r`` for each query, and for each r along the last axis of `residual`."""
        with thread_limit(allowed_threads()):
            solutions = self.solve(np.atleast_2d(residual))
            return queries.dot(solutions, np.arange(queries.count)).reshape(
                *residual.shape[:-1], -1
            )
