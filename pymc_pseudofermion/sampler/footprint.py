"""An estimate of a chain's memory, to refuse a problem before it starts."""

from collections.abc import Sequence

from ..backends import DenseBackend, NumbaBackend, planned_backend
from ..backends.dense import require_dense_memory
from ..gp.density import ObservedGP
from ..runtime.memory import require_memory
from .options import Nystrom, Options
from .warmup.sizes import SIZES_AT_MODE, first_sizes, ladders


def _bytes(term: ObservedGP, n: int, options: Options) -> float:
    k, m = first_sizes(ladders(options.preconditioner, n), SIZES_AT_MODE)
    # Doubles for each point: the factor and its gradient, the pieces' sums, and the solves.
    doubles = 6 * k + 10 * (m + 1) + 70 * term.formula.n_features + 500
    if isinstance(options.preconditioner, Nystrom):
        doubles += 6 * min(options.preconditioner.rank, n)
    backend = planned_backend(term.backend, n)
    if options.determinant == "exact" or isinstance(backend, DenseBackend):
        require_dense_memory(n)
    kept = min(backend.keep_bytes, 4 * n**2) if isinstance(backend, NumbaBackend) else 0
    return 8 * n * doubles + kept


def require_chain_memory(
    terms: Sequence[ObservedGP], sizes: Sequence[int], options: Options, chains: int = 1
) -> None:
    """Raise `MemoryError` if so many chains at once, on GPs of these sizes, would not fit."""
    require_memory(
        chains * sum(_bytes(term, n, options) for term, n in zip(terms, sizes, strict=True)),
        f"Sampling {sum(sizes):,} points" + (f" in {chains} processes" if chains > 1 else ""),
        "Use fewer points or `cores`, a smaller preconditioner, or a machine with more memory.",
    )
