"""Draws from N(0, A), in linear memory."""

from dataclasses import replace

import numpy as np

from ..backends import NumbaBackend, Plan, Unsuitable, Use
from ..linalg.solvers import Accuracy, Solving
from ..systems import KernelValues
from .landmarks import KernelOrdering
from .observed import ObservedGP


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
    pattern = None
    if not plan.stores_matrix:
        pattern = KernelOrdering(plan.formula, covariance).all_purpose_pattern()
    system = plan.system(covariance, pattern)
    return system.device.get(system.root(normals, Solving(accuracy)))
