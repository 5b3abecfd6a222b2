"""A⁻¹ at one draw after another: by Cholesky while A is small, and otherwise by CG."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ..backends import KernelValues, Use
from ..backends.cholesky import dense_cholesky
from ..errors import not_positive_definite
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


class Inverse:
    """Solves with one GP's A, which `move_to` sets. What suits all draws is built at the first."""

    def __init__(self, gp: ObservedGP, accuracy: Accuracy, method: str = "exact") -> None:
        self._gp, self.size, self._accuracy = gp, gp.n_points, accuracy
        self._use = Use.MANY_SOLVES if method == "exact" else Use.FEW_SOLVES
        # Until the first draw, the plan only says what it will need.
        self._plan = gp.plan(None, accuracy.tol, self._use)
        self.is_stored = method == "exact" and self._plan.stores_matrix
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

    def forms(self, queries: Queries) -> np.ndarray:
        """Return ``bᵀA⁻¹b`` for each query."""
        height = max(16, min(_BLOCK_ENTRIES // self.size, 4096 if self.is_stored else 256))
        blocks = np.split(np.arange(queries.count), np.arange(height, queries.count, height))
        evaluate = self._by_cholesky if self.is_stored else self._by_cg
        return np.concatenate([evaluate(queries, chosen) for chosen in blocks])

    def estimated_forms(self, queries: Queries, normals: np.ndarray) -> np.ndarray:
        """Return an unbiased estimate of `forms` for each row of `normals`, shape (probes, N)."""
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

    def left_over(
        self, queries: Queries, prior: np.ndarray, probes: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the variances ``prior - bᵀA⁻¹b``, and the standard error of any estimate."""
        if self._use is Use.FEW_SOLVES:
            estimates = prior - self.estimated_forms(
                queries, rng.standard_normal((probes, self.size))
            )
            return estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / probes**0.5
        variances = prior - self.forms(queries)
        if not np.all(variances >= -1e-6 * np.abs(prior)):
            raise not_positive_definite()
        return variances, 0.0
