"""Draws from N(0, A), in linear memory."""

import numpy as np

from ..backends import DenseBackend, KernelValues
from ..backends.dense import dense_cholesky
from ..backends.simd.factor import KernelOrdering
from ..formula import Formula
from ..geometry.ordering import VecchiaPattern
from ..linalg.cg import Work
from ..linalg.solvers import Accuracy
from ..runtime.threads import allowed_threads, thread_limit
from ..sampler.options import Vecchia
from ..sampler.warmup.sizes import first_sizes, ladders
from .actions import vecchia_solver
from .density import ObservedGP

_ROWS_AT_ONCE = 16
# Landmarks and neighbours that serve smooth and rough fields alike.
_ALL_PURPOSE_SIZES = (128, 31)


def all_purpose_pattern(formula: Formula, covariance: KernelValues) -> VecchiaPattern:
    """Return a preconditioner's pattern for use where no warm-up has picked its sizes."""
    sizes = first_sizes(ladders(Vecchia(), len(covariance.noise)), _ALL_PURPOSE_SIZES)
    return KernelOrdering(formula, covariance).pattern(*sizes)


def draw_normal(
    term: ObservedGP, covariance: KernelValues, normals: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Map rows of standard normal noise, shape (C, N), to rows with covariance A."""
    n = normals.shape[1]
    backend = term.backend_for(n).in_float64()
    if isinstance(backend, DenseBackend):
        return normals @ dense_cholesky(term.formula, covariance).T
    draws = np.empty_like(normals)
    with thread_limit(allowed_threads()):
        pattern = all_purpose_pattern(term.formula, covariance)
        solver = vecchia_solver(
            ObservedGP(term.formula, backend), pattern, accuracy, Work(), covariance
        )
        for start in range(0, len(normals), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            # A field with covariance A⁻¹, times A, has covariance A.
            fields = solver.draw_fields(solver.device.put(normals[rows]))
            draws[rows] = solver.device.get(solver.product(fields))
    return draws
