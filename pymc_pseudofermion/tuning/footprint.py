"""An estimate of a chain's memory, to refuse a problem before it starts."""

from collections.abc import Sequence

from ..backends import Plan
from ..backends.cholesky import require_dense_memory
from ..runtime.memory import require_memory
from ..sampler.options import Nystrom, Options
from .route import begins_with_cholesky
from .search.levels import SIZE_AT_MODE


def _bytes(plan: Plan, options: Options, by_cholesky: bool) -> float:
    n = plan.n_points
    # Doubles for each point: the pieces' sums of a gradient, and the vectors of the solves.
    doubles = 70 * plan.formula.n_features + 400 + 100 * plan.n_replicates
    if isinstance(options.preconditioner, Nystrom):
        doubles += 6 * min(options.preconditioner.rank, n)
    if by_cholesky:
        # Triangles: the chain's own factor, a proposal's, and the inverse for a gradient.
        return 8 * n * (doubles + 1.5 * n)
    if plan.stores_matrix:
        require_dense_memory(n)
    size = options.ladders(n).nearest(SIZE_AT_MODE)
    return 8 * n * doubles + plan.factor_memory(size) + plan.memory


def require_chain_memory(plans: Sequence[Plan], options: Options, chains: int = 1) -> None:
    """Raise `MemoryError` if so many chains at once would not fit."""
    n_points = sum(plan.n_points for plan in plans)
    by_cholesky = begins_with_cholesky(options, plans)
    if options.determinant == "exact":
        for plan in plans:
            require_dense_memory(plan.n_points)
    require_memory(
        chains * sum(_bytes(plan, options, by_cholesky) for plan in plans),
        f"Sampling {n_points:,} points" + (f" in {chains} processes" if chains > 1 else ""),
        "Use fewer points or `cores`, a smaller preconditioner, or a machine with more memory.",
    )
