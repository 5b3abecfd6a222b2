"""What draws are worth beside their cost. Plans count that cost: warm-up must not read a clock."""

import math

#: The surrogate with its gradient, as a multiple of the surrogate alone; see
#: benchmarks/surrogate.py. It steers choices and never results.
GRADIENT = 3.2


def acceptance_for_spread(variance: float) -> float:
    """Return the acceptance rate when the change in energy is normal with this variance."""
    return math.erfc(math.sqrt(variance / 8))


def effective_share(moved: float) -> float:
    """Return the effective draws per iteration of a chain that renews itself with this chance."""
    return max(moved / (2 - moved), 1e-12)
