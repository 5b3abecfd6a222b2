"""Draws from N(0, A), in linear memory."""

import numpy as np

from ..backends import Covariance, DenseBackend, choose_backend
from ..backends.dense import dense_cholesky
from ..backends.threads import allowed_threads, thread_limit
from ..linalg.cg import Work
from ..linalg.solvers import Accuracy
from ..linalg.vecchia import KernelOrdering
from .costs import Sizes
from .forces import vecchia_solver
from .options import Vecchia
from .sizes import first_sizes, ladders
from .target import Term

_ROWS_AT_ONCE = 16


def draw_normal(
    term: Term, covariance: Covariance, white: np.ndarray, accuracy: Accuracy, sizes: Sizes
) -> np.ndarray:
    """Map rows of standard normal noise, shape (C, N), to rows with covariance A."""
    n = white.shape[1]
    backend = choose_backend(term.backend, n).in_float64()
    if isinstance(backend, DenseBackend):
        return white @ dense_cholesky(term.formula, covariance).T
    draws = np.empty_like(white)
    with thread_limit(allowed_threads()):
        ordering = KernelOrdering(term.formula, covariance)
        pattern = ordering.pattern(*first_sizes(ladders(Vecchia(), n), sizes))
        solver = vecchia_solver(Term(term.formula, backend), pattern, accuracy, Work(), covariance)
        for start in range(0, len(white), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            # A field with covariance A⁻¹, times A, has covariance A.
            fields = solver.draw_fields(solver.device.put(white[rows]))
            draws[rows] = solver.device.get(solver.product(fields))
    return draws
