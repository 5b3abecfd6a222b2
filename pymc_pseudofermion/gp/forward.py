"""Draws from N(0, A), in linear memory."""

from dataclasses import replace

import numpy as np

from ..backends import KernelValues, NumbaBackend, Plan, Unsuitable, Use
from ..backends.cholesky import dense_cholesky
from ..linalg.solvers import Accuracy
from ..linalg.work import Work
from ..runtime.threads import allowed_threads, thread_limit
from .observed import ObservedGP
from .solvers import all_purpose_pattern, vecchia_solver

_ROWS_AT_ONCE = 16


def plan_for_draws(gp: ObservedGP, covariance: KernelValues, tolerance: float, use: Use) -> Plan:
    """Plan draws on points that the user's backend need not suit, such as some off its grid."""
    try:
        return gp.plan(covariance, tolerance, use)
    except (Unsuitable, MemoryError):
        # The result is the same either way.
        return replace(gp, backend=NumbaBackend()).plan(covariance, tolerance, use)


def draw_normal(
    plan: Plan, covariance: KernelValues, normals: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Map rows of standard normal noise, shape (C, N), to rows with covariance A."""
    if plan.stores_matrix:
        # Only a large matrix is worth the compiler's seconds.
        simd = plan.problem.use is Use.MANY_SOLVES
        return normals @ dense_cholesky(plan.formula, covariance, simd).T
    draws = np.empty_like(normals)
    with thread_limit(allowed_threads()):
        pattern = all_purpose_pattern(plan.formula, covariance)
        solver = vecchia_solver(plan, pattern, accuracy, Work(), covariance)
        for start in range(0, len(normals), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            # A field with covariance A⁻¹, times A, has covariance A.
            fields = solver.draw_fields(solver.device.put(normals[rows]))
            draws[rows] = solver.device.get(solver.product(fields))
    return draws
