"""The one place in which a backend is chosen."""

import logging

from .base import Backend, Plan, Problem
from .dense import DenseBackend
from .grid import GridBackend
from .hierarchical.backend import HierarchicalBackend
from .keops.backend import KeOpsBackend
from .simd.backend import NumbaBackend

_log = logging.getLogger(__name__)

#: The backends that users can name, and that ``"auto"`` asks for offers.
BACKENDS: dict[str, type[Backend]] = {
    "numba": NumbaBackend,
    "keops": KeOpsBackend,
    "grid": GridBackend,
    "hierarchical": HierarchicalBackend,
    "dense": DenseBackend,
}


def check_backend(backend: str | Backend) -> Backend | None:
    """Return the backend that a user's argument names, or None for ``"auto"``."""
    if isinstance(backend, Backend):
        return backend
    if isinstance(backend, str) and backend in ("auto", *BACKENDS):
        return None if backend == "auto" else BACKENDS[backend]()
    raise ValueError(
        f"Unknown backend {backend!r}. Use one of {['auto', *BACKENDS]}, or a backend object."
    )


def select(backend: Backend | None, problem: Problem) -> Plan:
    """Return the plan of the user's backend or, for None, the best one that is offered."""
    plan = _best_offer(problem) if backend is None else backend.plan(problem)
    if problem.covariance is not None:
        _log.debug("%s for %d points", type(plan).__name__, problem.n_points)
    return plan


def _best_offer(problem: Problem) -> Plan:
    offers = (kind.offer(problem) for kind in BACKENDS.values())
    # A stored matrix is offered only where it wins, by low overheads or by Cholesky.
    ranked = sorted(
        filter(None, offers), key=lambda plan: (not plan.stores_matrix, plan.product_cost)
    )
    return next(plan for plan in ranked if plan.passes_trial())
