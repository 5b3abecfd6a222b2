"""A⁻¹ at one draw after another: by Cholesky while A is small, and otherwise by CG."""

import warnings

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ..backends import Backend, DenseBackend, KernelValues
from ..backends.dense import dense_cholesky
from ..geometry.ordering import VecchiaPattern
from ..gp.actions import vecchia_solver
from ..gp.density import ObservedGP
from ..gp.forward import all_purpose_pattern
from ..linalg.cg import Work
from ..linalg.solvers import Accuracy
from ..runtime.threads import allowed_threads, thread_limit
from ..sampler.options import check_count
from .local_forms import Cells, LocalForms
from .queries import Queries

#: With backend="auto", A is stored up to this size, at which it takes 134 MB.
LARGEST_STORED = 4096
# The entries of a block of right-hand sides.
_BLOCK_ENTRIES = 2**21
# About ten minutes on two cores.
_COSTLY_FLOPS = 2e13


def is_stored(backend: Backend | None, n: int) -> bool:
    return isinstance(backend, DenseBackend) or (backend is None and n <= LARGEST_STORED)


def check_method(method: str, probes: int) -> None:
    if method not in ("exact", "stochastic"):
        raise ValueError(f"Unknown method {method!r}. Use 'exact' or 'stochastic'.")
    check_count("probes", probes, 2)


class Inverse:
    """Solves with one GP's A, which `move_to` sets. What suits all draws is built at the first."""

    def __init__(self, term: ObservedGP, n: int, accuracy: Accuracy, method: str = "exact") -> None:
        self.backend = term.backend_for(n).in_float64()
        self._formula, self.size, self._accuracy = term.formula, n, accuracy
        self._is_stored = method == "exact" and is_stored(term.backend, n)
        self._pattern: VecchiaPattern | None = None
        self._cells: Cells | None = None

    def warn_if_costly(self, n_forms: int) -> None:
        """Warn before `n_forms` exact forms, if they would take long."""
        if not self._is_stored and 20.0 * n_forms * self.size**2 > _COSTLY_FLOPS:
            warnings.warn(
                f"method='exact' needs {n_forms:,} solves with {self.size:,} points, one for each "
                "point and draw, which may take hours. method='stochastic' needs a few for each "
                "draw, and reports its error.",
                stacklevel=3,
            )

    def move_to(self, covariance: KernelValues) -> None:
        if self._is_stored:
            self._factor = dense_cholesky(self._formula, covariance, simd=True)
            return
        with thread_limit(allowed_threads()):
            self._pattern = self._pattern or all_purpose_pattern(self._formula, covariance)
            settings = (
                ObservedGP(self._formula, self.backend),
                self._pattern,
                self._accuracy,
                Work(),
            )
            self._solver = vecchia_solver(*settings, covariance)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Apply A⁻¹ to each row of `block`, shape (C, N)."""
        if self._is_stored:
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
        sizes = np.abs(rows).max(axis=1) + np.finfo(float).tiny
        solver = self._solver
        with thread_limit(allowed_threads()):
            b = solver.device.put(rows / sizes[:, None])
            x = solver.solve_block(b)
            # In this form the error is of second order in the solve's.
            return solver.device.get((x * (2 * b - solver.product(x))).sum(-1)) * sizes**2

    def forms(self, queries: Queries) -> np.ndarray:
        """Return ``bᵀA⁻¹b`` for each target."""
        height = max(16, min(_BLOCK_ENTRIES // self.size, 4096 if self._is_stored else 256))
        blocks = np.split(np.arange(queries.count), np.arange(height, queries.count, height))
        evaluate = self._by_cholesky if self._is_stored else self._by_cg
        return np.concatenate([evaluate(queries, chosen) for chosen in blocks])

    def estimated_forms(self, queries: Queries, normals: np.ndarray) -> np.ndarray:
        """Return an unbiased estimate of `forms` for each row of `normals`, shape (probes, N)."""
        assert self._pattern is not None
        self._cells = self._cells or Cells.around(queries)
        with thread_limit(allowed_threads()):
            return LocalForms(self._solver, self._pattern.landmarks, normals)(queries, self._cells)
