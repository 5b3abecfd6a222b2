"""Counted work, in vector-lane instructions. Warm-up must not read a clock.

The constants are fitted to `benchmarks/surrogate.py`. They steer choices and never results.
"""

import math

from ..formula import Formula

Sizes = tuple[int, int]

#: The surrogate with its gradient, as a multiple of the surrogate alone.
GRADIENT = 3.2
# What Python spends on any call, which is all that counts for small N.
_CALL = 4e6


def factor_cost(formula: Formula, n: int, sizes: Sizes) -> float:
    """Count the work of one factor, which is that of one value of the surrogate."""
    k, entries = sizes[0], (sizes[1] + 1) ** 2
    per_point = 3000 + entries * (formula.cost / 2 + 18 + k) + k * (formula.cost + 75 + 2.5 * k)
    return n * per_point + 4 * k**3 + 2 * _CALL


def iteration_cost(formula: Formula, n: int, sizes: Sizes) -> float:
    """Count the work of one preconditioned iteration on two vectors."""
    return n**2 / 2 * (formula.cost + 4) + n * (45 * sizes[0] + 100 * sizes[1] + 2000) + _CALL


def acceptance_for_spread(variance: float) -> float:
    """Return the acceptance rate when the change in energy is normal with this variance."""
    return math.erfc(math.sqrt(variance / 8))


def effective_share(moved: float) -> float:
    """Return the effective draws per iteration of a chain that renews itself with this chance."""
    return max(moved / (2 - moved), 1e-12)
